#pragma once

namespace abacus {

// Has a thread write the log from now on, so that a process whose standard error is on a frozen
// disk, or is a pipe that nobody reads, goes on running. Logging still waits for its line to be
// written, but only while the oldest unwritten line is under half a second old. Beyond 1,024
// unwritten lines, new ones are counted and dropped. Call it after SystemLoop::captureSignals().
void logInBackground();

}  // namespace abacus
