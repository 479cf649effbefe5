#pragma once

#include <bitset>
#include <string>
#include <string_view>

#include "rpc/task/result.h"

namespace abacus::filter {

// The bytes that one position of a pattern matches.
using ByteSet = std::bitset<256>;

// A character class of the C locale, such as "alpha". Empty if there is none of that name.
ByteSet namedBytes(std::string_view name);
// Letters, digits and the underscore.
const ByteSet& wordBytes();
// With both cases of each ASCII letter. RE2 would fold Latin-1 letters too.
ByteSet withBothCases(ByteSet set);

// Takes a bracket expression, whose '[' has been taken already, off the front of `rest`.
Result<ByteSet> takeBracket(std::string_view& rest, bool ignoreCase);

// As one atom in RE2's syntax.
std::string asRegex(const ByteSet& set);

}  // namespace abacus::filter
