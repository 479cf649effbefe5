#pragma once

#include "objects/filter/checkpoints.h"
#include "objects/filter/matcher.h"
#include "objects/filter/transform.h"

namespace abacus::filter {

// Prints what `LC_ALL=C grep -a` prints for one file.
class Grep final : public Transform {
 public:
  // `matcher` must have been made from `options`.
  Grep(GrepOptions options, LineMatcher matcher, GrepState state = {});

  // What process() does, for a caller that is not a task.
  size_t consume(std::string_view input, bool last, std::string& output);

  Task<Result<size_t>> process(std::string_view input, bool last, std::string& output) override;
  bool done() const override;
  uint64_t records() const override { return state_.binary ? 0 : state_.selected; }
  std::string checkpoint() const override;

 private:
  bool hasEnough() const { return state_.selected >= mostLines_; }
  std::string_view textPart(std::string_view input, bool last, bool& binaryFollows) const;
  size_t scan(std::string_view lines, std::string& output);
  void takeSelected(std::string_view& lines, std::string& output);
  void keepOnlyContext(std::string_view& lines);
  void takeLine(std::string_view& lines, char mark, std::string& output);

  const GrepOptions options_;
  const LineMatcher matcher_;
  const bool quiet_;
  const uint64_t mostLines_;
  GrepState state_;
};

// See GrepOptions for the arguments.
Result<std::unique_ptr<Transform>> makeGrep(const Spec& spec, const std::string& checkpoint);

}  // namespace abacus::filter
