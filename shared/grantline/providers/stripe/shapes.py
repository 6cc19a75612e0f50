"""Stripe's objects in our words. Both the shapes from before API version 2025-03-31.basil and the later ones work."""

import re
from datetime import UTC, datetime
from typing import Any, Literal, TypeAlias

from grantline.domain.subscription import Invoice, Status, Subscription
from grantline.providers.envelope import at, identifier

Wire: TypeAlias = dict[str, Any]
PAYMENT_KEY = "grantline_payment"  # In metadata: our id of a one-off payment.

_STATUSES: dict[str, Status] = {
    "trialing": "trialing",
    "active": "active",
    "past_due": "past_due",
    "unpaid": "unpaid",
    "paused": "paused",
    "incomplete": "incomplete",
    "canceled": "ended",
    "incomplete_expired": "ended",
}
_REASONS: dict[str, Literal["first", "renewal", "change"]] = {
    "subscription_create": "first",
    "subscription_cycle": "renewal",
    "subscription_update": "change",
}


def _time(seconds: int | None) -> datetime | None:
    return datetime.fromtimestamp(seconds, UTC) if seconds else None


def id_of(value: Wire | str) -> str:
    return str(value["id"] if isinstance(value, dict) else value)


def subscription(provider: str, wire: Wire) -> Subscription:
    items = wire["items"]["data"]
    # With items on different intervals, the next invoice comes when the shortest period ends.
    period = min(
        (item for item in items if item.get("current_period_end")), key=lambda i: i["current_period_end"], default=wire
    )
    period_end = _time(period.get("current_period_end"))
    next_price, next_price_at = _next_price(wire)
    return Subscription(
        provider=provider,
        id=wire["id"],
        customer_id=id_of(wire["customer"]),
        status=_STATUSES.get(wire["status"], "unknown"),
        provider_status=wire["status"],
        prices=[id_of(item["price"]) for item in items],
        quantity=(items and items[0].get("quantity")) or 1,
        started_at=datetime.fromtimestamp(wire.get("start_date") or wire["created"], UTC),
        anchor=_time(wire.get("billing_cycle_anchor")),
        period_start=_time(period.get("current_period_start")),
        period_end=period_end,
        trial_end=_time(wire.get("trial_end")),
        # The portal sets only the first of these; older API versions only the second.
        cancel_at=_time(wire.get("cancel_at")) or (period_end if wire.get("cancel_at_period_end") else None),
        ended_at=_time(wire.get("ended_at")),
        collection_paused=bool(wire.get("pause_collection")),
        next_price=next_price,
        next_price_at=next_price_at,
        upgrade_invoice=_upgrade_invoice(wire),
    )


def _upgrade_invoice(wire: Wire) -> str | None:
    latest = wire.get("latest_invoice")
    is_change = at(latest, "billing_reason") in ("subscription_update", None)
    return identifier(latest) if wire.get("pending_update") and is_change else None


def _next_price(wire: Wire) -> tuple[str | None, datetime | None]:
    if items := at(wire, "pending_update", "subscription_items"):
        return id_of(items[0]["price"]), None
    current = {id_of(item["price"]) for item in wire["items"]["data"]}
    if boundary := at(wire, "schedule", "current_phase", "end_date"):
        for phase in wire["schedule"]["phases"]:
            prices = [price for item in phase["items"] if (price := id_of(item["price"])) not in current]
            if phase["start_date"] >= boundary and prices:
                return prices[0], _time(phase["start_date"])
    return None, None


def invoice(provider: str, wire: Wire) -> Invoice:
    # The invoice's own period is not the time of service, and prorations come first among its lines.
    periods = [line["period"] for line in wire["lines"]["data"]] if not wire["lines"].get("has_more") else []
    period: Wire = max(periods, key=lambda p: (p["end"], p["start"]), default={})
    return Invoice(
        provider=provider,
        id=wire["id"],
        customer_id=id_of(wire["customer"]),
        subscription_id=identifier(
            at(wire, "parent", "subscription_details", "subscription") or wire.get("subscription")
        ),
        status=wire["status"] if wire["status"] in ("open", "paid", "void", "uncollectible") else "draft",
        reason=_REASONS.get(wire.get("billing_reason") or "", "other"),
        amount=wire["amount_due"],
        currency=wire["currency"].upper(),
        number=int(counter[0]) if (counter := re.search(r"[0-9]{1,18}$", wire.get("number") or "")) else None,
        attempts=wire.get("attempt_count") or int(bool(wire.get("attempted"))),
        created_at=datetime.fromtimestamp(wire["created"], UTC),
        finalized_at=_time(at(wire, "status_transitions", "finalized_at")),
        due_at=_time(wire.get("due_date")),
        paid_at=_time(at(wire, "status_transitions", "paid_at")),
        period_start=_time(period.get("start")),
        period_end=_time(period.get("end")),
    )
