#include "objects/filter/grep.h"

#include <algorithm>

#include "rpc/task/text.h"
#include "rpc/wire/codec.h"

namespace abacus::filter {
namespace {

// Under -I the input is checked for NUL bytes in blocks of this size, which GNU grep reads at once.
constexpr uint64_t kBinaryBlockBytes = 96 * kKiB;

size_t lineStart(std::string_view text, size_t at) { return text.substr(0, at).rfind('\n') + 1; }

size_t lineLength(std::string_view text) { return std::min(text.find('\n'), text.size() - 1) + 1; }

// Where the last `count` of these lines start.
size_t startOfLast(std::string_view lines, uint64_t count) {
  size_t start = lines.size();
  for (; count > 0 && start > 0; --count) start = lineStart(lines, start - 1);
  return start;
}

}  // namespace

Grep::Grep(GrepOptions options, LineMatcher matcher, GrepState state)
    : options_(std::move(options)),
      matcher_(std::move(matcher)),
      quiet_(options_.firstOnly || options_.count),
      mostLines_(
          std::min(options_.mostLines.value_or(UINT64_MAX), options_.firstOnly ? 1 : UINT64_MAX)),
      state_(state) {}

Task<Result<size_t>> Grep::process(std::string_view input, bool last, std::string& output) {
  return finished<Result<size_t>>(consume(input, last, output));
}

size_t Grep::consume(std::string_view input, bool last, std::string& output) {
  bool binaryFollows = false;
  std::string_view lines = options_.skipBinary ? textPart(input, last, binaryFollows) : input;
  if (!last || binaryFollows) lines = lines.substr(0, lineStart(lines, lines.size()));
  const size_t used = scan(lines, output);
  state_.binary = binaryFollows && !done();
  if (!last && !done()) return used;
  if (options_.count && !options_.firstOnly) output += concat(records(), '\n');
  return input.size();
}

bool Grep::done() const { return state_.binary || (hasEnough() && state_.afterLeft == 0); }

std::string Grep::checkpoint() const { return encodeRecord(state_); }

// The input as far as it is in whole blocks without a NUL. Blocks are counted from the start of the
// stream, so that the output does not depend on how the input is cut up.
std::string_view Grep::textPart(std::string_view input, bool last, bool& binaryFollows) const {
  const size_t nul = input.find('\0');
  binaryFollows = nul != std::string_view::npos;
  if (last && !binaryFollows) return input;
  const size_t end = std::min(nul, input.size());
  return input.substr(0, end - std::min<uint64_t>(end, (state_.offset + end) % kBinaryBlockBytes));
}

// Returns how much it has consumed. It leaves the lines at the end that may yet be needed as
// context before a selected line, so that a checkpoint holds no text.
size_t Grep::scan(std::string_view lines, std::string& output) {
  // The lines that have been searched, but neither printed nor counted. None is selected.
  std::string_view passed = lines.substr(0, 0);
  const auto take = [&](std::string_view run, bool selected) {
    if (selected && !run.empty() && !hasEnough()) {
      keepOnlyContext(passed);
      while (!passed.empty()) takeLine(passed, '-', output);
      takeSelected(run, output);
    }
    for (; state_.afterLeft > 0 && !run.empty(); --state_.afterLeft) takeLine(run, '-', output);
    passed = {run.data() - passed.size(), passed.size() + run.size()};
  };
  // Searching many lines at once skips quickly over those that do not match.
  for (std::string_view rest = lines; !rest.empty() && !done();) {
    const size_t hit = matcher_.find(rest);
    const size_t start = hit == std::string_view::npos ? rest.size() : lineStart(rest, hit);
    take(rest.substr(0, start), options_.invert);
    rest.remove_prefix(start);
    const size_t length = lineLength(rest);
    take(rest.substr(0, length), !options_.invert);
    rest.remove_prefix(length);
  }
  keepOnlyContext(passed);
  return lines.size() - passed.size();
}

// Leaves in `lines` those that are beyond the limit of -m.
void Grep::takeSelected(std::string_view& lines, std::string& output) {
  while (!lines.empty() && !hasEnough()) {
    ++state_.selected;
    takeLine(lines, ':', output);
  }
  state_.afterLeft = quiet_ ? 0 : options_.after.value_or(0);
}

// Consumes unselected lines, but for the last few, which -B prints if a selected line follows.
void Grep::keepOnlyContext(std::string_view& lines) {
  const size_t dropped = startOfLast(lines, quiet_ ? 0 : options_.before.value_or(0));
  if (options_.lineNumbers)
    state_.lines += std::count(lines.begin(), lines.begin() + dropped, '\n');
  state_.offset += dropped;
  lines.remove_prefix(dropped);
}

// `mark` follows the line's number and offset: ':' if it is selected, and '-' if it is context.
void Grep::takeLine(std::string_view& lines, char mark, std::string& output) {
  const std::string_view line = lines.substr(0, lineLength(lines));
  lines.remove_prefix(line.size());
  const uint64_t offset = std::exchange(state_.offset, state_.offset + line.size());
  ++state_.lines;
  if (quiet_) return;
  if (options_.hasContext() && state_.printedTo != 0 && state_.printedTo != offset)
    output += "--\n";
  state_.printedTo = state_.offset;
  if (options_.lineNumbers) output += concat(state_.lines, mark);
  if (options_.byteOffsets) output += concat(offset, mark);
  output += line;
  if (!line.ends_with('\n')) output += '\n';
}

Result<std::unique_ptr<Transform>> makeGrep(const Spec& spec, const std::string& checkpoint) {
  GrepOptions options = TRY(GrepOptions::parse(spec.arguments));
  LineMatcher matcher = TRY(LineMatcher::make(options));
  GrepState state;
  if (!checkpoint.empty()) state = TRY(decodeRecord<GrepState>(checkpoint));
  return std::unique_ptr<Transform>(
      std::make_unique<Grep>(std::move(options), std::move(matcher), state));
}

}  // namespace abacus::filter
