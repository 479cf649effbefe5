#include "objects/filter/sha256.h"

#include <openssl/sha.h>

#include <algorithm>
#include <array>

#include "objects/filter/checkpoints.h"
#include "rpc/task/text.h"
#include "rpc/wire/codec.h"

// OpenSSL's newer interface cannot give up a digest's state, which a checkpoint needs.
#pragma clang diagnostic push
#pragma clang diagnostic ignored "-Wdeprecated-declarations"

namespace abacus::filter {
namespace {

class Sha256 final : public Transform {
 public:
  Sha256() { SHA256_Init(&context_); }

  Status restore(const DigestState& state) {
    if (state.words.size() != std::size(context_.h)) return Error{EBADMSG};
    std::copy(state.words.begin(), state.words.end(), std::begin(context_.h));
    context_.Nl = state.bitsLow;
    context_.Nh = state.bitsHigh;
    return Done{};
  }

  Task<Result<size_t>> process(std::string_view input, bool last, std::string& output) override {
    const size_t used = last ? input.size() : input.size() / SHA256_CBLOCK * SHA256_CBLOCK;
    SHA256_Update(&context_, input.data(), used);
    if (last) {
      std::array<char, SHA256_DIGEST_LENGTH> digest{};
      SHA256_Final(reinterpret_cast<unsigned char*>(digest.data()), &context_);
      output += hexadecimal({digest.data(), digest.size()}) + '\n';
    }
    return finished<Result<size_t>>(used);
  }

  std::string checkpoint() const override {
    return encodeRecord(
        DigestState{{std::begin(context_.h), std::end(context_.h)}, context_.Nl, context_.Nh});
  }

 private:
  SHA256_CTX context_{};
};

}  // namespace

Result<std::unique_ptr<Transform>> makeSha256(const Spec& spec, const std::string& checkpoint) {
  if (!spec.arguments.empty()) return Error{EINVAL, "the filter sha256 takes no arguments"};
  auto digest = std::make_unique<Sha256>();
  if (!checkpoint.empty()) {
    const DigestState state = TRY(decodeRecord<DigestState>(checkpoint));
    TRY(digest->restore(state));
  }
  return std::unique_ptr<Transform>(std::move(digest));
}

}  // namespace abacus::filter

#pragma clang diagnostic pop
