// Moves an amount from one account to another in a transaction, so that every reader and every
// snapshot finds the same total. An account is a file with a number in it, and starts at 0.
//
//   c++ -std=c++17 transfer.cc $(pkg-config --cflags --libs abacus) -o transfer
//   ABACUS_CREDENTIAL=FILE ./transfer HOST:PORT /bank alice bob 25

#include <abacusfs/volume.h>

#include <iostream>

namespace {

void add(const abacusfs::Volume& volume, const std::string& account, long long amount) {
  const abacusfs::File file = volume.open(account, O_RDWR | O_CREAT);
  std::string text(32, '\0');
  text.resize(file.read(0, text.data(), text.size()));
  text = std::to_string((text.empty() ? 0 : std::stoll(text)) + amount) + '\n';
  file.truncate(0);
  file.append(text);
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 6) {
    std::cerr << "usage: transfer HOST:PORT DIRECTORY FROM TO AMOUNT\n";
    return 2;
  }
  try {
    const abacusfs::Volume volume = abacusfs::Volume::connect(argv[1]);
    const long long amount = std::stoll(argv[5]);
    // A conflict has changed nothing, so the work is simply done again.
    for (bool done = false; !done;) {
      abacusfs::Transaction transaction = volume.begin(argv[2]);
      add(volume, transaction.path() + '/' + argv[3], -amount);
      add(volume, transaction.path() + '/' + argv[4], amount);
      done = transaction.commit().applied;
    }
  } catch (const std::exception& error) {
    std::cerr << "transfer: " << error.what() << '\n';
    return 1;
  }
}
