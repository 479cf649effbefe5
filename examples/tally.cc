// A filter that counts how often each value occurs in one space-separated field of a log.
//
//   c++ -std=c++17 -shared -fPIC -O2 $(pkg-config --cflags abacus) tally.cc -o tally.so
//   sudo cp tally.so "$(pkg-config --variable=plugindir abacus)"    (on the client and each server)
//   abacus view access.log statuses tally 9 && cat statuses

#include <abacusfs/filter.h>

#include <algorithm>
#include <map>
#include <sstream>
#include <stdexcept>

class Tally : public abacusfs::Filter {
 public:
  explicit Tally(const std::vector<std::string>& arguments) {
    if (arguments.size() == 1) std::istringstream(arguments[0]) >> field_;
    if (field_ < 1) throw std::invalid_argument("it takes the number of a field, from 1");
  }

  std::size_t process(std::string_view input, bool last, std::string& output) override {
    // Half a line is left for the next call.
    const std::size_t usable = last ? input.size() : input.rfind('\n') + 1;
    for (std::string_view rest = input.substr(0, usable); !rest.empty();) {
      std::string_view line = takeUntil(rest, '\n');
      for (int skipped = 1; skipped < field_ && !line.empty(); ++skipped) takeUntil(line, ' ');
      ++counts_[std::string(takeUntil(line, ' '))];
    }
    if (last) output += checkpoint();
    return usable;
  }

  std::string checkpoint() const override {
    std::string text;
    for (const auto& [value, count] : counts_) text += std::to_string(count) + ' ' + value + '\n';
    return text;
  }

  void restore(std::string_view checkpoint) override {
    while (!checkpoint.empty()) {
      const std::string count(takeUntil(checkpoint, ' '));
      counts_[std::string(takeUntil(checkpoint, '\n'))] = std::stoull(count);
    }
  }

 private:
  static std::string_view takeUntil(std::string_view& text, char separator) {
    const std::string_view part = text.substr(0, text.find(separator));
    text.remove_prefix(std::min(part.size() + 1, text.size()));
    return part;
  }

  int field_ = 0;
  std::map<std::string, std::uint64_t> counts_;
};

ABACUSFS_FILTER(Tally, "tally", 1)
