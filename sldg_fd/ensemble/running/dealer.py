"""Who runs which batch: a member that is through with its own takes the last of its partner's."""

from __future__ import annotations

from typing import NamedTuple, TypeVar, cast

from mpi4py import MPI
from mpi4py.util import pkl5

from ...sampling.ranks import Ranks
from ...statistics.samples import Batches

T = TypeVar("T")

_QUESTION, _ANSWER, _RETURN = range(3)


class Deal(NamedTuple):
    #: Empty while the partner has yet to answer.
    samples: list[int]
    borrowed: bool


class Dealer:
    """For one share of new samples. All ranks make it, and ``close`` it, together.

    Only leaders ask and answer. None ends the questions, and the answers; a member sends that
    answer unasked once it has no batch left, so nobody waits for a member that is idle.
    """

    def __init__(self, ranks: Ranks, own: Batches, most_borrowed: int) -> None:
        self._ranks, self._own, self._may_borrow = ranks, own, most_borrowed
        self._waiting = range(len(own))
        self._channel = ranks.across.Dup()
        self._sent: list[MPI.Request] = []
        self._asked = False
        self._lends = self._partner_lends = ranks.is_leader and ranks.members > 1

    def deal(self) -> Deal | None:
        """The same on all ranks of a member. None if there is no more to do."""
        deal = self._choose() if self._ranks.is_leader else None
        self.answer()
        return cast("Deal | None", self._ranks.space.bcast(deal))

    def answer(self) -> None:
        """Call it between steps. It never waits."""
        if self._lends and self._waiting and self._channel.iprobe(self._ranks.helper, _QUESTION):
            self._channel.recv(source=self._ranks.helper, tag=_QUESTION)
            self._send(self._own[self._waiting[-1]], self._ranks.helper, _ANSWER)
            self._waiting = self._waiting[:-1]
        if not self._waiting:
            self._stop_lending()

    def close(self, borrowed: list[T]) -> list[T]:
        """Hand back what came of the borrowed batches; get that of the lent ones, in order."""
        lent: list[T] = []
        if self._ranks.members > 1:
            lent = pkl5.Intracomm(self._channel).sendrecv(
                borrowed, self._ranks.partner, _RETURN, source=self._ranks.helper, recvtag=_RETURN
            )
            if self._ranks.is_leader:
                self._receive_the_rest()
        self._channel.Free()
        return lent[::-1]

    def _choose(self) -> Deal | None:
        if self._waiting:
            first, self._waiting = self._waiting[0], self._waiting[1:]
            return Deal(self._own[first], False)
        if not (self._partner_lends and self._may_borrow):
            return None
        if not self._asked:
            self._send(True, self._ranks.partner, _QUESTION)
        self._asked = not self._channel.iprobe(self._ranks.partner, _ANSWER)
        if self._asked:
            return Deal([], True)
        if (samples := self._receive_answer()) is None:
            return None
        self._may_borrow -= 1
        return Deal(samples, True)

    def _receive_answer(self) -> list[int] | None:
        samples: list[int] | None = self._channel.recv(source=self._ranks.partner, tag=_ANSWER)
        self._partner_lends = samples is not None
        return samples

    def _stop_lending(self) -> None:
        if self._lends:
            self._send(None, self._ranks.helper, _ANSWER)
            self._lends = False

    def _receive_the_rest(self) -> None:
        self._stop_lending()
        self._send(None, self._ranks.partner, _QUESTION)
        while self._partner_lends:
            self._receive_answer()
        while self._channel.recv(source=self._ranks.helper, tag=_QUESTION):
            pass
        MPI.Request.Waitall(self._sent)

    def _send(self, message: object, member: int, tag: int) -> None:
        self._sent.append(self._channel.isend(message, member, tag))
