#pragma once

#include <vector>

#include "volume/sparse.h"

// Reed-Solomon over sparse units. A hole counts as zeros, and a result has a hole wherever all its
// inputs do, so a short file's parity is no longer than the file.
//
// Part of the format: parity unit p is the sum over data units d of d's bytes times
// 1 / ((k + p) xor d), in ISA-L's GF(256). With k = 1, every parity unit is a plain copy.
namespace abacus::raid {

using store::Ranges;
using store::Sparse;

std::vector<Sparse> parityOf(const std::vector<Sparse>& data, size_t parityUnits);

// What to xor into each parity unit when the same ranges of the data go from `before` to `after`.
std::vector<Sparse> parityChange(const std::vector<Sparse>& before,
                                 const std::vector<Sparse>& after, size_t parityUnits);

// The data units numbered `wanted`, from any k units and their numbers.
std::vector<Sparse> reconstruct(const std::vector<Sparse>& units,
                                const std::vector<size_t>& numbers,
                                const std::vector<size_t>& wanted);

}  // namespace abacus::raid
