#include "fs/store/store_format.h"

#include "fs/store/records.h"
#include "rpc/task/text.h"
#include "rpc/wire/codec.h"

namespace abacus::store {

void setFormat(Index& index, uint32_t format) {
  Batch batch;
  batch.put(makeKey(kStoreFormatKey), encodeRecord(format));
  index.write(batch);
}

Result<uint32_t> loadFormat(Index& index) {
  const auto saved = TRY(index.get(makeKey(kStoreFormatKey)));
  if (!saved) setFormat(index, 1);
  const uint32_t format = saved ? TRY(decodeRecord<uint32_t>(*saved)) : 1;
  if (format != 0 && format <= kStoreFormat) return format;
  return Error{ENOTSUP, concat("the store has format ", format, " and this program reads up to ",
                               kStoreFormat, "; use a newer abacus")};
}

}  // namespace abacus::store
