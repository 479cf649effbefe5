#pragma once

namespace abacus {

// A member of an intrusive ring. One link serves as the ring's head. A link leaves its ring when it
// is destroyed, which is what makes cancelling a waiting task safe.
class Link {
 public:
  Link() = default;
  Link(const Link&) = delete;
  Link& operator=(const Link&) = delete;
  ~Link() { unlink(); }

  bool linked() const { return next_ != this; }
  Link& next() const { return *next_; }
  Link& previous() const { return *previous_; }

  void unlink() {
    previous_->next_ = next_;
    next_->previous_ = previous_;
    previous_ = next_ = this;
  }

  // Moves `member` to the end of the ring that this link heads.
  void append(Link& member) {
    member.unlink();
    member.previous_ = previous_;
    member.next_ = this;
    previous_->next_ = &member;
    previous_ = &member;
  }

 private:
  Link* previous_ = this;
  Link* next_ = this;
};

}  // namespace abacus
