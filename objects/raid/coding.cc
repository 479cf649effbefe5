#include "objects/raid/coding.h"

#include <isa-l/erasure_code.h>

#include <algorithm>

namespace abacus::raid {
namespace {

// Row by row.
using Matrix = std::vector<unsigned char>;

void appendRow(Matrix& matrix, size_t unit, size_t dataUnits) {
  for (size_t column = 0; column < dataUnits; ++column) {
    if (unit < dataUnits || dataUnits == 1) {
      matrix.push_back(unit == column || dataUnits == 1 ? 1 : 0);
    } else {
      matrix.push_back(gf_inv(static_cast<unsigned char>(unit ^ column)));
    }
  }
}

// Walks one input of a range, piece by piece.
struct Cursor {
  std::string_view rest() const { return chain.pieces()[piece].view().substr(within); }
  void advance(size_t count) {
    within += count;
    if (within < chain.pieces()[piece].size()) return;
    ++piece;
    within = 0;
  }

  Chain chain;
  size_t piece = 0;
  size_t within = 0;
};

void multiplyRange(Matrix& tables, const std::vector<Sparse>& inputs, Range range,
                   std::vector<Sparse>& outputs) {
  std::vector<Cursor> cursors;
  cursors.reserve(inputs.size());
  for (const Sparse& input : inputs) cursors.push_back({store::fill(input, range)});
  std::vector<unsigned char*> sources(inputs.size());
  std::vector<unsigned char*> targets;
  for (Sparse& output : outputs) {
    Bytes buffer = Bytes::allocate(range.length);
    targets.push_back(reinterpret_cast<unsigned char*>(buffer.writable()));
    output.push_back({range.offset, std::move(buffer)});
  }
  for (size_t left = range.length; left > 0;) {
    size_t step = left;
    for (size_t i = 0; i < cursors.size(); ++i) {
      const std::string_view rest = cursors[i].rest();
      sources[i] = reinterpret_cast<unsigned char*>(const_cast<char*>(rest.data()));
      step = std::min(step, rest.size());
    }
    ec_encode_data(static_cast<int>(step), static_cast<int>(sources.size()),
                   static_cast<int>(targets.size()), tables.data(), sources.data(), targets.data());
    for (Cursor& cursor : cursors) cursor.advance(step);
    for (unsigned char*& target : targets) target += step;
    left -= step;
  }
}

std::vector<Sparse> multiply(Matrix matrix, const std::vector<Sparse>& inputs) {
  const size_t rows = matrix.size() / inputs.size();
  // One input means k = 1, where every coefficient is 1.
  if (inputs.size() == 1 || rows == 0) return {rows, inputs[0]};
  Matrix tables(32 * matrix.size());
  ec_init_tables(static_cast<int>(inputs.size()), static_cast<int>(rows), matrix.data(),
                 tables.data());
  Ranges covered;
  for (const Sparse& input : inputs) {
    for (const Extent& extent : input) covered.push_back({extent.offset, extent.data.size()});
  }
  std::vector<Sparse> outputs(rows);
  for (const Range& range : store::unite(std::move(covered))) {
    multiplyRange(tables, inputs, range, outputs);
  }
  return outputs;
}

}  // namespace

std::vector<Sparse> parityOf(const std::vector<Sparse>& data, size_t parityUnits) {
  Matrix matrix;
  for (size_t row = 0; row < parityUnits; ++row) appendRow(matrix, data.size() + row, data.size());
  return multiply(std::move(matrix), data);
}

// Adding and subtracting are the same here, so both forms go in with the same coefficients.
std::vector<Sparse> parityChange(const std::vector<Sparse>& before,
                                 const std::vector<Sparse>& after, size_t parityUnits) {
  Matrix matrix;
  for (size_t row = 0; row < 2 * parityUnits; ++row) {
    appendRow(matrix, before.size() + row / 2, before.size());
  }
  std::vector<Sparse> inputs = before;
  inputs.insert(inputs.end(), after.begin(), after.end());
  return multiply(std::move(matrix), inputs);
}

std::vector<Sparse> reconstruct(const std::vector<Sparse>& units,
                                const std::vector<size_t>& numbers,
                                const std::vector<size_t>& wanted) {
  const size_t dataUnits = units.size();
  Matrix known;
  for (const size_t number : numbers) appendRow(known, number, dataUnits);
  Matrix inverse(known.size());
  const int singular = gf_invert_matrix(known.data(), inverse.data(), static_cast<int>(dataUnits));
  require(singular == 0, "any k units determine a stripe");
  Matrix matrix;
  for (const size_t number : wanted) {
    std::copy_n(&inverse[number * dataUnits], dataUnits, std::back_inserter(matrix));
  }
  return multiply(std::move(matrix), units);
}

}  // namespace abacus::raid
