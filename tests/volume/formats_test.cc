#include "fs/manager/replication/replica.h"
#include "fs/manager/replication/state.h"
#include "fs/store/records.h"
#include "rpc/task/text.h"
#include "rpc/wire/codec.h"
#include "tests/support/catch.h"
#include "tests/support/hex.h"
#include "volume/inode.h"
#include "volume/protocol/registry.h"

// Moving or retyping a field of a record would make volumes unreadable. These
// bytes never change: a field that is added at the end reads from them as zero.
namespace abacus {
namespace {

template <typename Record>
void checkReadsAs(std::string_view digits, const Record& expected) {
  const Result<Record> read = decodeRecord<Record>(fromHex(digits));
  CHECK((read ? hexadecimal(encodeRecord(*read)) : "") == hexadecimal(encodeRecord(expected)));
}

TEST_CASE("the records of format 1 read as they were written") {
  const Layout layout{.content = {.inode = InodeId{1}, .generation = 2},
                      .dataUnits = 3,
                      .parityUnits = 4,
                      .unitBytes = 5,
                      .servers = {ServerId{6}},
                      .compressed = true};
  const store::Timestamp stamp{.micros = 7, .writer = SessionId{8}};
  const store::Block block{.place = 9, .checksum = 10, .number = 11, .length = 12};
  checkReadsAs(
      "1027500908110102110304010d010e0101010f01100111111201111c02112002112402112917113801513802"
      "0211510a11514201050106010701080109010a41040211050a11050a016e0176070b0c011303040501011104"
      "0211092201010102010601740113",
      Inode{.mode = 1,
            .uid = 2,
            .gid = 3,
            .links = 4,
            .atime = {5, 6},
            .mtime = {7, 8},
            .ctime = {9, 10},
            .xattrs = {{.name = "n", .value = "v"}},
            .stack = {.dataUnits = 11, .parityUnits = 12, .uncached = true},
            .size = 13,
            .layout = layout,
            .dataVersion = 14,
            .sparse = true,
            .allocatedBytes = 15,
            .parent = InodeId{16},
            .entries = 17,
            .target = "t",
            .device = 18,
            .otherParents = {InodeId{19}},
            .dataLost = true});
  checkReadsAs("1003100201010102", Entry{.inode = InodeId{1}, .type = 2});
  checkReadsAs("100b5005021101020101010301060a010111050a110402016101040105",
               ServerInfo{.id = ServerId{1},
                          .address = "a",
                          .session = SessionId{2},
                          .draining = true,
                          .usedBytes = 3,
                          .space = {.totalBytes = 4, .freeBytes = 5},
                          .staleStripes = 6,
                          .emptied = true,
                          .candidate = true});
  checkReadsAs("100f50010201015104030211290a01020101010211050a51040201016e010311010511012201040170",
               catalog::Enrolment{
                   .identity = {.role = Role::kServer,
                                .name = "n",
                                .id = CredentialId{1},
                                .expiresAt = 2,
                                .rights = {.subtree = 3, .readOnly = true, .uid = 4, .gid = 5}},
                   .path = "p",
                   .revoked = true});
  checkReadsAs(
      "10175001050101111002111517111d271139170000010701081104020109510a0b0c51040202130304050101"
      "11040211092201010102010611040201070108",
      store::UnitRecord{.version = stamp,
                        .blocks = {block},
                        .layout = layout,
                        .missed = stamp,
                        .occupied = true});
  checkReadsAs(
      "10145001040101110c0211100251140202112d17010701080001130304050101110402110922010101020106"
      "1104020109510a0b0c",
      store::Pending{.stamp = stamp, .layout = layout, .blocks = {block}, .replaces = true});
  checkReadsAs("10041003010101020101",
               replica::Position{.lineage = 1, .offset = 2, .founding = true});
  checkReadsAs("100650030101010102010311010a0176",
               replica::Start{.version = 1, .volume = "v", .lineage = 2, .offset = 3});
  checkReadsAs(
      "100d5001010101110127410802110d0a110d0f11150a0000016b41040111010a01760165",
      replica::Piece{.first = true, .changes = {{.key = "k", .value = "v"}, {.key = "e"}}});
}

}  // namespace
}  // namespace abacus
