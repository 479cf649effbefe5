// Appends a line to a file in a volume, then prints the file.
//
//   c++ -std=c++17 notes.cc $(pkg-config --cflags --libs abacus) -o notes
//   ./notes ./my-volume /notes.txt "a line"                         (embeds a volume)
//   ABACUS_CREDENTIAL=FILE ./notes HOST:PORT /notes.txt "a line"    (connects to one)

#include <abacusfs/volume.h>

#include <iostream>

int main(int argc, char** argv) {
  if (argc != 4) {
    std::cerr << "usage: notes DIRECTORY|HOST:PORT PATH LINE\n";
    return 2;
  }
  try {
    const std::string where = argv[1];
    const abacusfs::Volume volume = where.find(':') == std::string::npos
                                        ? abacusfs::Volume::embed(where)
                                        : abacusfs::Volume::connect(where);

    const abacusfs::File file = volume.open(argv[2], O_RDWR | O_CREAT);
    file.append(std::string(argv[3]) + '\n');
    file.sync();

    std::string buffer(1 << 16, '\0');
    std::uint64_t offset = 0;
    while (const std::size_t count = file.read(offset, buffer.data(), buffer.size())) {
      std::cout.write(buffer.data(), static_cast<std::streamsize>(count));
      offset += count;
    }
  } catch (const abacusfs::Error& error) {
    std::cerr << "notes: " << error.what() << '\n';
    return 1;
  }
}
