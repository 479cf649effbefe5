#include "objects/filter/pattern.h"

#include <algorithm>
#include <charconv>
#include <utility>
#include <vector>

#include "objects/filter/byte_set.h"
#include "rpc/task/text.h"

namespace abacus::filter {
namespace {

// RE2's limit.
constexpr unsigned kMostRepeats = 1000;
constexpr size_t kMostNesting = 200;

Error badPattern(std::string_view why) { return Error{EINVAL, concat("bad pattern: ", why)}; }

// A part of a pattern, and what is certain of the text that it matches.
struct Piece {
  std::string regex;
  bool mayBeEmpty = true;
  // Whether a match that is not empty must start, or end, with a byte of a word.
  bool startsInWord = true;
  bool endsInWord = true;
  // '<' or '>' if the piece is \< or \>. RE2 has only \b, which means the same provided that a word
  // surely follows or precedes it.
  char edge = 0;
};

// Whether the first byte that these pieces match surely has the property.
template <typename Iterator>
bool surely(Iterator first, Iterator last, bool Piece::*property, bool ifEmpty) {
  for (; first != last; ++first) {
    if (!((*first).*property)) return false;
    if (!first->mayBeEmpty) return true;
  }
  return ifEmpty;
}

// One line of a pattern, in POSIX syntax with the GNU extensions.
class Translator {
 public:
  Translator(std::string_view pattern, Syntax syntax, bool ignoreCase)
      : rest_(pattern),
        fixed_(syntax == Syntax::kFixed),
        extended_(syntax == Syntax::kExtended),
        ignoreCase_(ignoreCase) {}

  Result<Pattern> run() {
    const Piece whole = TRY(alternatives(0));
    if (!rest_.empty()) return badPattern("unmatched \\)");
    return Pattern{whole.regex, literal_, hasAlternatives_, hasHighByteOrCasePair_};
  }

 private:
  // The characters ( ) | { } ? + are operators when bare in an extended pattern, and when escaped
  // in a basic one.
  std::string spelling(char dual) const { return concat(extended_ ? "" : "\\", dual); }
  bool at(char dual) const { return !fixed_ && rest_.starts_with(spelling(dual)); }

  bool take(char dual) {
    if (!at(dual)) return false;
    rest_.remove_prefix(spelling(dual).size());
    literal_.reset();
    return true;
  }

  char takeByte() {
    const char first = rest_.front();
    rest_.remove_prefix(1);
    return first;
  }

  Result<Piece> alternatives(size_t depth) {
    if (depth > kMostNesting) {
      return badPattern(concat("groups nest deeper than the limit of ", kMostNesting));
    }
    Piece all = TRY(branch(depth));
    if (at('|')) all.regex = concat('(', all.regex, ')');
    while (take('|')) {
      hasAlternatives_ = true;
      const Piece next = TRY(branch(depth));
      all = {concat(all.regex, "|(", next.regex, ')'), all.mayBeEmpty || next.mayBeEmpty,
             all.startsInWord && next.startsInWord, all.endsInWord && next.endsInWord};
    }
    return all;
  }

  Result<Piece> branch(size_t depth) {
    std::vector<Piece> pieces;
    // A basic pattern's repetitions are plain text until something has been matched.
    bool repeatable = extended_;
    while (!rest_.empty() && !at('|') && !(at(')') && (depth > 0 || !extended_))) {
      if (repeatable && !fixed_) {
        Piece nothing;
        const bool repeated = TRY(repetition(pieces.empty() ? nothing : pieces.back()));
        if (repeated) continue;
      }
      const bool group = at('(');
      Piece next = TRY(atom(depth, pieces.empty()));
      repeatable = repeatable || group || !next.mayBeEmpty;
      pieces.push_back(std::move(next));
    }
    return sequence(pieces);
  }

  static Result<Piece> sequence(const std::vector<Piece>& pieces) {
    Piece whole{"", true, surely(pieces.begin(), pieces.end(), &Piece::startsInWord, true),
                surely(pieces.rbegin(), pieces.rend(), &Piece::endsInWord, true)};
    for (auto piece = pieces.begin(); piece != pieces.end(); ++piece) {
      if (piece->edge == '<' && !surely(piece, pieces.end(), &Piece::startsInWord, false)) {
        return badPattern("\\< is supported only before what must be part of a word; use \\b");
      }
      if (piece->edge == '>' &&
          !surely(std::make_reverse_iterator(piece), pieces.rend(), &Piece::endsInWord, false)) {
        return badPattern("\\> is supported only after what must be part of a word; use \\b");
      }
      whole.regex += piece->regex;
      whole.mayBeEmpty = whole.mayBeEmpty && piece->mayBeEmpty;
    }
    return whole;
  }

  // Applies a repetition operator to `operand` if one comes next, and returns whether one did.
  Result<bool> repetition(Piece& operand) {
    std::string how;
    if (rest_.starts_with('*')) {
      how = takeByte();
    } else if (take('?')) {
      how = "?";
    } else if (take('+')) {
      how = "+";
    } else if (at('{')) {
      how = TRY(interval());
    }
    if (how.empty()) return false;
    literal_.reset();
    // RE2 reads a second operator as a modifier of the first, so the operand is always grouped.
    operand.regex = concat("(?:", operand.regex, ')', how);
    operand.mayBeEmpty = operand.mayBeEmpty || how == "*" || how == "?" || how.starts_with("{0");
    return true;
  }

  // Takes a count such as {2,5}, and gives it in RE2's syntax. Empty if the brace is plain text.
  Result<std::string> interval() {
    const std::string_view body = rest_.substr(spelling('{').size());
    const std::string_view bounds = body.substr(0, body.find_first_not_of("0123456789,"));
    const bool closed = body.substr(bounds.size()).starts_with(spelling('}'));
    const size_t comma = bounds.find(',');
    if (!closed && extended_ && comma == bounds.rfind(',')) return std::string();
    if (!closed || bounds.empty() || comma != bounds.rfind(',')) {
      return badPattern("malformed repetition count");
    }
    rest_ = body.substr(bounds.size() + spelling('}').size());
    const unsigned least = TRY(count(bounds.substr(0, comma)));
    if (bounds.ends_with(',')) return concat('{', least, ",}");
    const unsigned most = TRY(count(bounds.substr(comma + 1)));
    if (most < least) return badPattern("malformed repetition count");
    return concat('{', least, ',', most, '}');
  }

  static Result<unsigned> count(std::string_view digits) {
    unsigned value = 0;
    const std::errc failure = std::from_chars(digits.begin(), digits.end(), value).ec;
    if (value <= kMostRepeats && failure != std::errc::result_out_of_range) return value;
    return badPattern(concat("a repetition count is above the limit of ", kMostRepeats));
  }

  Result<Piece> atom(size_t depth, bool first) {
    if (take('(')) {
      Piece group = TRY(alternatives(depth + 1));
      if (!take(')')) return badPattern("unmatched (");
      group.regex = concat("(?:", group.regex, ')');
      return group;
    }
    const char character = takeByte();
    if (fixed_) return plain(character);
    if (character == '\\') return escape();
    if (character == '.') return oneOf(~ByteSet());
    if (character == '[') {
      const ByteSet set = TRY(takeBracket(rest_, ignoreCase_));
      return oneOf(set);
    }
    if (character == '^' && (extended_ || first)) return anchor("^");
    if (character == '$' && (extended_ || rest_.empty() || at(')') || at('|'))) return anchor("$");
    return plain(character);
  }

  Result<Piece> escape() {
    if (rest_.empty()) return badPattern("trailing backslash");
    const char character = takeByte();
    if (character >= '1' && character <= '9') {
      return badPattern("back-references are not supported");
    }
    switch (character) {
      case 'w':
        return oneOf(wordBytes());
      case 'W':
        return oneOf(~wordBytes());
      case 's':
        return oneOf(namedBytes("space"));
      case 'S':
        return oneOf(~namedBytes("space"));
      case 'b':
      case 'B':
        return anchor(concat('\\', character));
      case '<':
      case '>':
        return anchor("\\b", character);
      case '`':
        return anchor("^");
      case '\'':
        return anchor("$");
      default:
        return plain(character);
    }
  }

  Piece anchor(std::string regex, char edge = 0) {
    literal_.reset();
    return {.regex = std::move(regex), .edge = edge};
  }

  Piece oneOf(ByteSet set) {
    literal_.reset();
    return matching(set.reset('\n'));
  }

  Piece plain(char character) {
    ByteSet set = ByteSet().set(static_cast<uint8_t>(character));
    if (ignoreCase_) set = withBothCases(set);
    if (set.count() > 1) literal_.reset();
    if (literal_) *literal_ += character;
    return matching(set);
  }

  Piece matching(const ByteSet& set) {
    const bool highByte = set.count() == 1 && (set >> 0x80).any();
    const bool casePair =
        set.count() == 2 && (set & set >> ('a' - 'A') & namedBytes("upper")).any();
    hasHighByteOrCasePair_ = hasHighByteOrCasePair_ || highByte || casePair;
    const bool inWord = (set & ~wordBytes()).none();
    return {asRegex(set), false, inWord, inWord};
  }

  std::string_view rest_;
  const bool fixed_;
  const bool extended_;
  const bool ignoreCase_;
  std::optional<std::string> literal_ = "";
  bool hasAlternatives_ = false;
  bool hasHighByteOrCasePair_ = false;
};

}  // namespace

Result<Pattern> translatePattern(std::string_view patterns, Syntax syntax, bool ignoreCase) {
  size_t end = patterns.find('\n');
  Pattern all = TRY(Translator(patterns.substr(0, end), syntax, ignoreCase).run());
  if (end != std::string_view::npos) all.regex = concat('(', all.regex, ')');
  while (end != std::string_view::npos) {
    patterns.remove_prefix(end + 1);
    end = patterns.find('\n');
    const Pattern next = TRY(Translator(patterns.substr(0, end), syntax, ignoreCase).run());
    all.regex += concat("|(", next.regex, ')');
    all.hasAlternatives = true;
    all.hasHighByteOrCasePair = all.hasHighByteOrCasePair || next.hasHighByteOrCasePair;
    all.literal.reset();
  }
  return all;
}

}  // namespace abacus::filter
