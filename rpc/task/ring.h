#pragma once

namespace abacus {

// A member of an intrusive ring. One node serves as the ring's head. A node leaves its ring when it
// is destroyed, which is what makes cancelling a waiting task safe.
class RingNode {
 public:
  RingNode() = default;
  RingNode(const RingNode&) = delete;
  RingNode& operator=(const RingNode&) = delete;
  ~RingNode() { leaveRing(); }

  bool inRing() const { return next_ != this; }
  RingNode& next() const { return *next_; }
  RingNode& previous() const { return *previous_; }

  void leaveRing() {
    previous_->next_ = next_;
    next_->previous_ = previous_;
    previous_ = next_ = this;
  }

  // Moves `member` to the end of the ring that this node heads.
  void append(RingNode& member) {
    member.leaveRing();
    member.previous_ = previous_;
    member.next_ = this;
    previous_->next_ = &member;
    previous_ = &member;
  }

 private:
  RingNode* previous_ = this;
  RingNode* next_ = this;
};

}  // namespace abacus
