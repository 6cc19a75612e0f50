"""Subscriptions and invoices in our own words. Each adapter translates its provider's into these."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from math import inf
from typing import Literal

Status = Literal["trialing", "active", "past_due", "unpaid", "paused", "incomplete", "ended", "unknown"]

# Before time alone takes access away, ask once more: the webhook that would have kept it may have been lost.
LAST_LOOK = timedelta(minutes=5)
_HOUR, _DAY = timedelta(hours=1), timedelta(days=1)


@dataclass(frozen=True, slots=True, kw_only=True)
class Subscription:
    provider: str
    id: str
    customer_id: str
    status: Status
    provider_status: str
    prices: list[str]
    started_at: datetime
    claimed_ref: str | None = None  # The billing reference in its metadata, which may name no account.
    quantity: int = 1
    anchor: datetime | None = None
    period_start: datetime | None = None
    period_end: datetime | None = None
    trial_end: datetime | None = None
    cancel_at: datetime | None = None
    ended_at: datetime | None = None
    collection_paused: bool = False
    next_price: str | None = None  # A change that takes effect at `next_price_at`, or when `upgrade_invoice` is paid.
    next_price_at: datetime | None = None
    upgrade_invoice: str | None = None  # Nothing is owed on it: unpaid, the upgrade simply does not happen.

    @property
    def ref(self) -> str:
        return f"{self.provider}:{self.id}"

    def has_ended(self, now: datetime) -> bool:
        return self.status == "ended" or (self.cancel_at is not None and self.cancel_at <= now)


@dataclass(frozen=True, slots=True, kw_only=True)
class Invoice:
    provider: str
    id: str
    customer_id: str
    subscription_id: str | None
    status: Literal["draft", "open", "paid", "void", "uncollectible"]
    reason: Literal["first", "renewal", "change", "other"]
    amount: int
    currency: str
    created_at: datetime
    number: int | None = None  # Rises as the customer's invoices are finalized.
    attempts: int = 0
    finalized_at: datetime | None = None
    due_at: datetime | None = None
    paid_at: datetime | None = None
    period_start: datetime | None = None  # The time of service that it pays for.
    period_end: datetime | None = None

    @property
    def owed_since(self) -> datetime:
        return self.due_at or self.finalized_at or self.created_at


def owed(subscription: Subscription, invoices: Iterable[Invoice]) -> list[Invoice]:
    """The subscription's own invoices, newest first, less the one for an upgrade that has not happened."""
    own = (i for i in invoices if i.subscription_id == subscription.id and i.id != subscription.upgrade_invoice)
    return sorted(own, key=_age, reverse=True)


def _age(invoice: Invoice) -> tuple[datetime, float, bool, bool, str]:
    """Within one second, numbers decide. Without them, a first invoice is the older, and an unsettled one the newer."""
    return invoice.created_at, invoice.number or inf, invoice.reason != "first", invoice.status != "paid", invoice.id


def arrears(invoices: Sequence[Invoice]) -> list[Invoice]:
    """The unbroken run of unpaid invoices up to today, newest first.

    A bad debt from before a period that was paid is left out, or the next failure would come with no grace at all.
    """
    run: list[Invoice] = []
    for invoice in invoices:
        forgiven = invoice.status == "uncollectible" and not invoice.attempts and not invoice.due_at  # In a pause.
        if invoice.status in ("draft", "void") or forgiven or (invoice.status == "paid" and invoice.amount == 0):
            continue
        if invoice.status == "paid" or (run and _period_between(invoice, run[-1])):
            break
        run.append(invoice)
    return run


def _period_between(older: Invoice, newer: Invoice) -> bool:
    """A listing of open invoices omits the paid ones, which then show only as a gap."""
    return bool(older.period_end and newer.period_start and newer.period_start - older.period_end > _DAY)


def never_paid(invoices: Sequence[Invoice]) -> bool:
    """A first bank debit that fails voids its invoice, and the provider goes on calling the subscription active."""
    bounced = any(i.reason == "first" and i.status == "void" and i.attempts for i in invoices)
    return bounced and not any(i.status == "paid" for i in invoices)


def paid_through(subscription: Subscription, invoices: Sequence[Invoice]) -> datetime | None:
    """How far a subscription in good standing is paid. A period opens before its invoice is settled."""
    if subscription.status == "trialing":
        return subscription.trial_end or subscription.period_end
    if subscription.collection_paused or not invoices or invoices[0].status not in ("draft", "open"):
        return subscription.period_end
    latest = invoices[0]
    if latest.due_at:  # Net terms: credit was given until then.
        return latest.due_at
    if latest.reason == "first":
        return None
    # A change in mid-period leaves the rest of that period paid for.
    last_paid = next((i.period_end for i in invoices if i.status == "paid" and latest.reason == "change"), None)
    opened = latest.period_start or latest.created_at
    return max(opened, min(last_paid or opened, subscription.period_end or opened))


def next_check(subscription: Subscription, invoices: Sequence[Invoice], now: datetime) -> datetime | None:
    """When to ask the provider unprompted, because by then some webhook should have come."""
    if subscription.status == "ended":
        return None
    expected = [subscription.period_end, subscription.cancel_at]
    if subscription.status not in ("trialing", "active"):
        expected.append(subscription.period_start or subscription.started_at)
    if invoices and invoices[0].status in ("draft", "open") and not subscription.collection_paused:
        expected.append(invoices[0].owed_since)
    checks = [_next_ask(moment, now) for moment in expected if moment]
    if subscription.cancel_at and subscription.cancel_at - LAST_LOOK > now:
        checks.append(subscription.cancel_at - LAST_LOOK)
    return min(checks, default=None)


def _next_ask(expected: datetime, now: datetime) -> datetime:
    """Ever more rarely, and at fixed moments, so that reading again sets no second timer."""
    for late in (2 * _HOUR, 12 * _HOUR):
        if expected + late > now:
            return expected + late
    step = _DAY if now - expected < 28 * _DAY else 7 * _DAY
    return expected + ((now - expected) // step + 1) * step
