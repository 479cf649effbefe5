#include "objects/filter/pattern.h"

#include <vector>

#include "rpc/text.h"

namespace abacus::filter {
namespace {

Error badPattern(std::string_view why) { return Error{EINVAL, concat("bad pattern: ", why)}; }

std::string quoted(char character) {
  constexpr std::string_view kHex = "0123456789abcdef";
  const auto byte = static_cast<uint8_t>(character);
  return concat("\\x", kHex[byte >> 4], kHex[byte & 15]);
}

// One line of a pattern, in POSIX syntax with the GNU extensions.
class Translator {
 public:
  Translator(std::string_view pattern, Syntax syntax) : rest_(pattern), syntax_(syntax) {}

  Result<Pattern> run() {
    while (!rest_.empty()) TRY(next());
    if (!groups_.empty()) return badPattern("unmatched (");
    return out_;
  }

 private:
  char take() {
    const char first = rest_.front();
    rest_.remove_prefix(1);
    return first;
  }

  void literal(char character) {
    atom_ = out_.regex.size();
    out_.regex += quoted(character);
    if (out_.literal) *out_.literal += character;
  }

  void special(std::string_view text, bool repeatable) {
    atom_ = repeatable ? out_.regex.size() : std::string::npos;
    out_.regex += text;
    out_.literal.reset();
  }

  // RE2 reads a second operator as a modifier of the first, so the operand is always grouped.
  void repeat(std::string_view how) {
    out_.literal.reset();
    if (atom_ == std::string::npos) return;
    out_.regex.insert(atom_, "(?:");
    out_.regex += concat(")", how);
  }

  Status next() {
    char character = take();
    const bool extended = syntax_ == Syntax::kExtended;
    const bool escaped = character == '\\' && syntax_ != Syntax::kFixed;
    if (escaped && rest_.empty()) return badPattern("trailing backslash");
    if (escaped) character = take();
    const bool first = std::exchange(atStart_, false);
    // These are operators when bare in an extended pattern, and when escaped in a basic one.
    const bool dual = std::string_view("(){|+?").find(character) != std::string_view::npos;

    if (syntax_ == Syntax::kFixed || (dual && escaped == extended)) {
      literal(character);
    } else if (dual) {
      return dualOperator(character);
    } else if (escaped) {
      return escape(character);
    } else if (character == '[') {
      return bracket();
    } else if (character == '.') {
      special(".", true);
    } else if (character == '*' && (extended || atom_ != std::string::npos)) {
      repeat("*");
    } else if (character == '^' && (extended || first)) {
      special("^", extended);
    } else if (character == '$' && (extended || rest_.empty() || rest_.starts_with("\\)") ||
                                    rest_.starts_with("\\|"))) {
      special("$", extended);
    } else {
      literal(character);
    }
    return Done{};
  }

  Status dualOperator(char character) {
    const bool extended = syntax_ == Syntax::kExtended;
    if (character == '(' || character == '|') {
      if (character == '(') groups_.push_back(out_.regex.size());
      special(character == '(' ? "(?:" : "|", false);
      atStart_ = true;
    } else if (character == ')' && !groups_.empty()) {
      special(")", false);
      atom_ = groups_.back();
      groups_.pop_back();
    } else if (character == ')' && !extended) {
      return badPattern("unmatched \\)");
    } else if (character == ')' || (!extended && atom_ == std::string::npos)) {
      literal(character);
    } else if (character == '{') {
      return interval();
    } else {
      repeat({&character, 1});
    }
    return Done{};
  }

  Status interval() {
    const std::string_view closer = syntax_ == Syntax::kExtended ? "}" : "\\}";
    const size_t end = rest_.find_first_not_of("0123456789,");
    const std::string_view bounds = rest_.substr(0, end);
    const bool closed = end != std::string_view::npos && rest_.substr(end).starts_with(closer);
    if (!closed && syntax_ == Syntax::kExtended) {
      literal('{');
      return Done{};
    }
    if (!closed || bounds.empty() || bounds.find(',') != bounds.rfind(',')) {
      return badPattern("malformed repetition count");
    }
    repeat(concat('{', bounds.front() == ',' ? "0" : "", bounds, '}'));
    rest_.remove_prefix(end + closer.size());
    return Done{};
  }

  Status escape(char character) {
    if (character >= '1' && character <= '9')
      return badPattern("back-references are not supported");
    if (character == '<' || character == '>') return badPattern("use \\b instead of \\< and \\>");
    if (character == 'w' || character == 'W' || character == 'b' || character == 'B') {
      special(concat('\\', character), character == 'w' || character == 'W');
    } else if (character == 's' || character == 'S') {
      special(character == 's' ? "[[:space:]]" : "[^[:space:]]", true);
    } else if (character == '`' || character == '\'') {
      special(character == '`' ? "^" : "$", false);
    } else {
      literal(character);
    }
    return Done{};
  }

  Status bracket() {
    std::string set = "[";
    if (rest_.starts_with('^')) set += take();
    for (bool first = true; first || !rest_.starts_with(']'); first = false) {
      if (rest_.empty()) return badPattern("unmatched [");
      if (rest_.starts_with("[:")) {
        const size_t end = rest_.find(":]", 2);
        if (end == std::string_view::npos) return badPattern("unmatched [:");
        set += rest_.substr(0, end + 2);
        rest_.remove_prefix(end + 2);
      } else if (rest_.starts_with("[.") || rest_.starts_with("[=")) {
        if (rest_.size() < 5 || rest_[3] != rest_[1] || rest_[4] != ']') {
          return badPattern("unknown collating element");
        }
        set += quoted(rest_[2]);
        rest_.remove_prefix(5);
      } else if (!first && rest_.starts_with('-') && !rest_.starts_with("-]")) {
        set += take();
      } else {
        set += quoted(take());
      }
    }
    special(set + take(), true);
    return Done{};
  }

  std::string_view rest_;
  Syntax syntax_;
  Pattern out_{"", ""};
  // Where in the output the operand of a repetition would begin.
  size_t atom_ = std::string::npos;
  std::vector<size_t> groups_;
  bool atStart_ = true;
};

}  // namespace

Result<Pattern> translatePattern(std::string_view patterns, Syntax syntax) {
  size_t end = patterns.find('\n');
  Pattern all = TRY(Translator(patterns.substr(0, end), syntax).run());
  while (end != std::string_view::npos) {
    patterns.remove_prefix(end + 1);
    end = patterns.find('\n');
    const Pattern next = TRY(Translator(patterns.substr(0, end), syntax).run());
    all.regex += concat('|', next.regex);
    all.literal.reset();
  }
  return all;
}

}  // namespace abacus::filter
