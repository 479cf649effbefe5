@0xd1a4c3f0b27e9a51;
# What every schema is written with. Each schema lies beside the header that has its C++ structs,
# and the header says what the fields mean. docs/formats.md says how to read and extend them.

annotation namespace(file) :Text;
# The C++ namespace of the file's types.

annotation cxx(struct, enum) :Text;
# The type's full name in C++, where it is not the same name in the file's namespace.

annotation method(method) :Text;
# A frame names its method by the FNV-1a hash of this text. Interfaces only pair each request with
# its reply: Cap'n Proto's own RPC layer is not used, and a method's number means nothing.

annotation optional(field) :Void;
# The list has one element at most.

annotation width(field) :UInt8;
# The data is a list of little-endian numbers of this many bytes each.

annotation gap(field) :Void;
# The field is always zero and has no C++ twin. It keeps the next one where format 1 put it, which
# never went back to fill a gap. New fields need none.

annotation box(struct) :Void;
# The struct has no C++ twin. It wraps one value that is not a struct.

using Flag = UInt8;
# 0 or 1.

using Choice = UInt8;
# The number of an enumerator. Any number past the enum's last makes the message malformed.

using Bulk = UInt64;
# Bytes that follow the message, unpacked: their offset from its end in the low half, and their
# length in the high half.

struct Done $cxx("abacus::Done") {}

struct FlagBox $box { value @0 :Flag; }
struct UInt32Box $box { value @0 :UInt32; }
struct UInt64Box $box { value @0 :UInt64; }
struct DataBox $box { value @0 :Data; }
struct BulkBox $box { value @0 :Bulk; }
