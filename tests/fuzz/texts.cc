#include <openssl/err.h>
#include <openssl/pem.h>
#include <unistd.h>

#include "fs/client/pin.h"
#include "objects/filter/grep.h"
#include "rpc/system/address.h"
#include "rpc/system/credential.h"
#include "tests/fuzz/input.h"
#include "tests/fuzz/targets.h"
#include "tests/sim/world.h"
#include "volume/access.h"
#include "volume/acl.h"
#include "volume/template.h"

namespace abacus::fuzz {
namespace {

void readAcl(const std::string& text) {
  const Inode record{.mode = 0640, .xattrs = {{std::string(kAccessAcl), text}}};
  User{1, 1}.may(record, R_OK);
  Result<Acl> acl = Acl::parse(text);
  if (!acl) return;
  expect(acl->serialize() == text, "an ACL comes back");
  const uint32_t mode = acl->permissions();
  acl->setPermissions(mode);
  expect(acl->permissions() == mode, "an ACL keeps the mode that it is given");
}

void readPattern(const char* flags, const std::string& text) {
  const auto grep = filter::makeGrep({"grep", {flags, text}}, "");
  if (!grep) return;
  const std::string lines = "a line\n\n" + text;
  std::string output;
  const Result<size_t> used = sim::World(1).run((*grep)->process(lines, true, output));
  expect(*used == lines.size(), "grep reads to the end");
}

// The PEM with one block changed beneath its base64.
std::string editBlock(const std::string& pem, Input& input) {
  using Bio = std::unique_ptr<BIO, decltype(&BIO_free)>;
  const Bio from(BIO_new_mem_buf(pem.data(), static_cast<int>(pem.size())), BIO_free);
  const Bio to(BIO_new(BIO_s_mem()), BIO_free);
  char* name = nullptr;
  char* header = nullptr;
  unsigned char* data = nullptr;
  long size = 0;
  for (size_t chosen = input.below(4), block = 0;
       PEM_read_bio(from.get(), &name, &header, &data, &size) == 1; ++block) {
    std::string der(data, data + size);
    if (block == chosen) der = input.edit(der);
    PEM_write_bio(to.get(), name, header, reinterpret_cast<unsigned char*>(der.data()), der.size());
    for (void* each : std::initializer_list<void*>{name, header, data}) OPENSSL_free(each);
  }
  size = BIO_get_mem_data(to.get(), &name);
  return {name, name + size};
}

// Unverified, so that changes which break the signature are read too.
void readCertificates(const std::string& pem) {
  BIO* from = BIO_new_mem_buf(pem.data(), static_cast<int>(pem.size()));
  pem_password_cb* const neverPrompt = [](char*, int, int, void*) { return -1; };
  while (X509* certificate = PEM_read_bio_X509(from, nullptr, neverPrompt, nullptr)) {
    (void)Credential::identityIn(certificate);
    X509_free(certificate);
  }
  BIO_free(from);
  ERR_clear_error();
}

}  // namespace

void templates(std::string_view bytes) {
  const std::string text(bytes);
  if (const Result<Template> stack = parseTemplate(text)) {
    expect(validate(*stack).ok(), "a template that parses is valid");
    expect(*parseTemplate(formatTemplate(*stack)) == *stack, "a template comes back");
  }
  if (const auto pins = parsePins(text)) {
    expect(encodeRecord(*parsePins(formatPins(*pins))) == encodeRecord(*pins),
           "a placement comes back");
  }
  if (const Result<Address> address = Address::parse(text)) {
    const Address again = *Address::parse(address->text());
    expect(again.host == address->host && again.port == address->port, "an address comes back");
  }
  readAcl(text);
  for (const char* flags : {"-n", "-Eiv", "-Fc"}) readPattern(flags, text);
}

void credentials(std::string_view bytes) {
  static const Credential kAdmin = Credential::found();
  Input input(bytes);
  input.know<Identity>(
      {{Role::kRestricted, "guest", CredentialId{7}, 2'000'000'000, {5, true, 1, 1}},
       {Role::kServer, "server", CredentialId{8}}});
  const auto holder = input.make<Identity>();
  const Result<Credential> issued = kAdmin.issue(holder);
  const Credential& original = issued ? *issued : kAdmin;
  const Identity& identity = original.identity();
  expect(!issued || (identity.name == holder.name && nameOf(identity.role) == nameOf(holder.role)),
         "a credential names its holder");
  const auto isOriginal = [&](const Credential& parsed) {
    return encodeRecord(parsed.identity()) == encodeRecord(identity);
  };
  const std::string pem = original.text();
  expect(isOriginal(*Credential::parse(pem)), "a credential comes back");
  for (const std::string& text : {editBlock(pem, input), input.edit(pem), input.take()}) {
    const Result<Credential> parsed = Credential::parse(text);
    expect(!parsed || isOriginal(*parsed), "no change makes it another's credential");
    readCertificates(text);
  }
}

}  // namespace abacus::fuzz
