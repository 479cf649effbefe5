#pragma once

#include "fs/store/records.h"

// What is true of every record that a store writes. The same checks run before a write, where a
// flaw is a bug and stops the process, and after a read, where a flaw is damage.
//
// So that neither a peer nor a damaged disk can stop the process, every record is built only from
// requests that got through prepare_checks.h and from records that were found sound when read.
namespace abacus::store {

// The invariant that is broken, or null if none is.
using Flaw = const char*;

Flaw flawIn(const StripeId& id, const UnitRecord& record);
// `record` is the unit that the write would change, and must be sound.
Flaw flawIn(const StripeId& id, const Pending& pending, const UnitRecord& record);

// Stops the process if there is a flaw.
void requireSound(Flaw flaw);

}  // namespace abacus::store
