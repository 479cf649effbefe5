// A plug-in that passes its input on, and does what its argument says at the word "now".

#include <abacusfs/filter.h>
#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cerrno>
#include <cstdlib>
#include <stdexcept>

namespace {

std::string outcomeOf(const char* call, int result) {
  return std::string(call) + (result < 0 && errno == EPERM ? " refused\n" : " allowed\n");
}

const std::string kOpenedEarly = outcomeOf("early open", open("/dev/null", O_RDONLY));

class Unruly : public abacusfs::Filter {
 public:
  explicit Unruly(const std::vector<std::string>& arguments) : act_(arguments.at(0)) {}

  std::size_t process(std::string_view input, bool /*last*/, std::string& output) override {
    if (input.find("now") == std::string_view::npos) {
      output += input;
      return input.size();
    }
    if (act_ == "crash") std::abort();
    if (act_ == "throw") throw std::runtime_error("no \x1B[31mgood");
    for (volatile bool spinning = act_ == "spin"; spinning;) {
    }
    if (act_ == "hog") state_.assign(std::size_t{1} << 30, 'x');
    if (act_ == "bloat") state_.assign(std::size_t{1} << 20, 'x');
    if (act_ == "overrun") return input.size() + 1;
    output += kOpenedEarly + outcomeOf("open", open("/dev/null", O_RDONLY));
    output += outcomeOf("socket", socket(AF_INET, SOCK_STREAM, 0));
    const pid_t child = fork();
    if (child == 0) _exit(0);
    output += outcomeOf("fork", child);
    return input.size();
  }

  std::string checkpoint() const override { return state_; }
  void restore(std::string_view checkpoint) override { state_ = checkpoint; }

 private:
  std::string act_;
  std::string state_;
};

}  // namespace

ABACUSFS_FILTER(Unruly, "unruly", 1)
