/** Flows, or peers, that wait for their turn. Each names its successor, so the list allocates nothing. */
export class TurnList<Member extends { listed: boolean; next: Member | undefined }> {
  head: Member | undefined = undefined;
  length = 0;
  private tail: Member | undefined = undefined;

  push(member: Member): void {
    if (this.tail) this.tail.next = member;
    else this.head = member;
    this.tail = member;
    this.length++;
    member.next = undefined;
    member.listed = true;
  }

  /** The list must not be empty. */
  shift(): Member {
    const member = this.head as Member;
    this.head = member.next;
    if (this.head === undefined) this.tail = undefined;
    this.length--;
    member.listed = false;
    return member;
  }
}
