import asyncio
from datetime import timedelta

import pytest

from grantline_services import examples
from tests.rig.pipeline import DAY

CARD = {"plan": "starter", "trial_days": 0, "payment_token": "pm_card_visa"}


@pytest.fixture
def catalog():
    retired = '[plans.legacy]\nname = "Legacy"\non_sale = false\n[plans.crew]\nname = "Crew"\naccount_type = "server"\n'
    return examples.read("api") + retired + 'prices.monthly = { amount = 1, currency = "USD", interval = "month" }\n'


def made(stripe):
    """Customers, subscriptions and payments at the provider."""
    customers = [customer["id"] for customer in stripe.customers()]
    paid = [intent for id in customers for intent in stripe.payment_intents_of(id) if intent["status"] == "succeeded"]
    return len(customers), sum(len(stripe.subscriptions_of(id)) for id in customers), len(paid)


async def test_a_double_click_on_two_replicas_buys_once(idle, stripe):
    hosts = await idle.start(["api"], ["api"])
    body = {"account": "user:42", **CARD}
    replies = await asyncio.gather(*(idle.request("POST", f"{host.url}/billing/subscribe", body) for host in hosts * 2))
    assert (sorted(reply.status for reply in replies), made(stripe)) == ([200, 409, 409, 409], (1, 1, 1))
    assert await idle.access("user:42") == ("starter", "active")  # With no worker running, and no webhook.


async def test_an_idempotency_key_gives_the_first_answer_again(pipeline, stripe):
    first, second = await asyncio.gather(*(pipeline.sell("subscribe", key="k", **CARD) for _ in range(2)))
    assert (first.status, first.json) == (200, second.json)
    assert "Idempotency-Key" in (await pipeline.sell("cancel", key="k")).json["detail"]


@pytest.mark.parametrize("call", ["POST /v1/customers", "POST /v1/subscriptions"])
async def test_a_retry_after_a_timeout_makes_no_second_customer_subscription_or_charge(idle, stripe, call):
    idle.environment["providers__stripe__timeout"] = "0.5"
    await idle.start()
    lost = stripe.faults.stall(call)
    reply = await idle.sell("subscribe", **CARD)
    assert (reply.status, "safe to try again" in reply.json["detail"]) == (503, True)
    lost.release()
    assert ((await idle.sold("subscribe", **CARD))["plan"], made(stripe)) == ("starter", (1, 1, 1))


async def test_an_unanswered_request_holds_back_another_and_its_spent_key_is_given_up(pipeline, stripe):
    stripe.faults.fail_stored(500, "POST /v1/subscriptions")
    assert [(await pipeline.sell("subscribe", **CARD)).status for _ in range(2)] == [503, 503]
    other = await pipeline.sell("subscribe", **CARD | {"plan": "professional"})
    assert (other.status, "never answered" in other.json["detail"]) == (409, True)
    await pipeline.travel(timedelta(minutes=2))
    assert ((await pipeline.sold("subscribe", **CARD))["plan"], made(stripe)) == ("starter", (1, 1, 1))


async def test_only_one_checkout_can_be_paid(pipeline, stripe):
    first, again = await asyncio.gather(*(pipeline.sold("checkout", plan="starter") for _ in range(2)))
    other = await pipeline.sold("checkout", plan="professional")
    assert first == again != other
    with pytest.raises(Exception, match=r"expired|open"):
        stripe.complete_checkout(first["url"])
    stripe.complete_checkout(other["url"])  # No webhook, and the buyer never comes back.
    refused = await pipeline.sell("checkout", plan="starter")
    assert (refused.status, "already has a subscription" in refused.json["detail"], made(stripe)[1]) == (409, True, 1)


async def test_the_buyer_is_sent_on_even_if_the_provider_is_down_and_a_forged_link_goes_nowhere(pipeline, stripe):
    home = f"{pipeline.url}/welcome?from=checkout"
    link = stripe.complete_checkout((await pipeline.sold("checkout", plan="starter", success_url=home))["url"])
    stripe.faults.fail(500)
    assert (await pipeline.request("GET", link)).headers["Location"] == home
    assert (await pipeline.request("GET", link[:-6] + "AAAAAA")).status == 404
    assert (await pipeline.sold("sync"))["plan"] == "starter"


async def test_bad_requests_get_a_4xx_that_says_why_and_reach_no_provider(idle, stripe):
    idle.environment["return_urls"] = "https://app.example.com/billing, myapp://paid"
    await idle.start()
    await idle.sold("subscribe", **CARD | {"plan": "professional"})
    stripe.calls.clear()
    elsewhere = ["https://app.example.com.evil.test/billing", "https://app.example.com@evil.test/billing"]
    elsewhere += ["https://app.example.com/billingx", "https://app.example.com/billing/%2e%2e/x", "javascript:alert(1)"]
    for command, body, status, cause in [
        ("checkout", {"plan": "startre"}, 422, 'Did you mean "starter"'),
        ("checkout", {"plan": "legacy"}, 409, "retired"),
        ("checkout", {"plan": "crew"}, 422, "for server accounts"),
        ("checkout", {"plan": "starter", "price": "weekly"}, 422, "no price"),
        ("checkout", {"plan": "starter", "trial_days": 31}, 422, "trial_days"),
        ("checkout", {"plan": "starter", "provider": "other"}, 422, "unknown provider"),
        ("checkout", {"plan": "enterprise"}, 422, "invoiced"),
        ("subscribe", CARD, 409, "already has a subscription"),
        ("upgrade", {"plan": "starter"}, 422, "not an upgrade"),
        ("downgrade", {"plan": "enterprise"}, 422, "not a downgrade"),
        ("cancel", {"account": "user:nobody"}, 409, "no subscription"),
        *(("portal", {"return_url": url}, 422, "GRANTLINE_RETURN_URLS") for url in elsewhere),
    ]:
        reply = await idle.sell(command, **body)
        assert (reply.status, cause in reply.json["detail"]) == (status, True), reply.body
    assert idle.posts() == []
    assert (await idle.sold("portal", return_url="myapp://paid"))["url"].startswith(idle.stripe_url)


async def test_a_declined_card_buys_nothing_and_an_account_has_one_trial(pipeline, stripe):
    declined = await pipeline.sell("subscribe", **CARD | {"payment_token": "pm_card_chargeCustomerFail"})
    no_card = await pipeline.sell("subscribe", plan="starter", trial_days=0)
    assert (declined.status, no_card.status, made(stripe)) == (402, 402, (1, 0, 0))
    assert (await pipeline.sold("subscribe", plan="starter", trial_days=30))["standing"] == "trialing"
    await pipeline.sold("cancel", immediately=True)
    assert "one trial" in (await pipeline.sell("subscribe", plan="starter", trial_days=1)).json["detail"]


async def test_an_upgrade_is_granted_only_when_paid_and_charged_once(pipeline, stripe):
    buyer = await pipeline.bought("starter", trial_days=0)
    stripe.set_method(buyer.customer, "declined")
    assert (await pipeline.sell("upgrade", plan="professional")).status == 402
    await pipeline.flush()
    assert (await pipeline.access(buyer), await pipeline.count("dunning_cases")) == (("starter", "active"), 0)
    stripe.set_method(buyer.customer, "card")
    stripe.faults.fail_after(500, "POST /v1/subscriptions")
    assert [(await pipeline.sell("upgrade", plan="professional")).status for _ in range(3)] == [503, 200, 200]
    assert (await pipeline.access(buyer), made(stripe)) == (("professional", "active"), (1, 1, 2))


async def test_cancelling_after_a_scheduled_downgrade_releases_the_schedule_and_holds(pipeline, stripe):
    buyer = await pipeline.bought("professional", trial_days=0)
    await pipeline.sold("downgrade", plan="starter")
    ending = await pipeline.sold("cancel")
    assert (ending["pending_change"], stripe.subscription(buyer.subscription)["schedule"]) == (None, None)
    await pipeline.pass_period(buyer)
    assert (await pipeline.access(buyer), made(stripe)[2]) == (("free", "free"), 1)


@pytest.mark.parametrize("what", ["cancel", "portal", "downgrade"])
async def test_resume_withdraws_whatever_was_scheduled(pipeline, stripe, what):
    buyer = await pipeline.bought("professional", trial_days=0)
    if what == "portal":
        stripe.cancel_at_period_end(buyer.subscription, portal=True)
    else:
        await pipeline.sold(what, **({"plan": "starter"} if what == "downgrade" else {}))
    await pipeline.sold("resume")
    await pipeline.pass_period(buyer)
    assert await pipeline.access(buyer) == ("professional", "active")
    assert len(await pipeline.facts("subscription.resumed")) == (what != "downgrade")


async def test_a_downgrade_during_a_trial_does_not_end_the_trial(pipeline, stripe):
    await pipeline.bought("professional", trial_days=10)
    await pipeline.sold("downgrade", plan="starter")
    await pipeline.pass_time(9 * DAY)
    assert (await pipeline.access("user:42"), made(stripe)[2]) == (("professional", "trialing"), 0)


async def test_an_upgrade_cannot_silently_drop_a_scheduled_downgrade(pipeline):
    await pipeline.bought("professional", trial_days=0)
    await pipeline.sold("downgrade", plan="starter")
    assert "resume first" in (await pipeline.sell("upgrade", plan="professional", price="annual")).json["detail"]


async def test_an_account_whose_customer_was_deleted_can_buy_again(pipeline, stripe):
    first = await pipeline.bought("starter")
    stripe.delete_customer(first.customer)
    await pipeline.flush()
    assert (await pipeline.bought("starter")).customer != first.customer


async def test_a_buyer_who_returns_days_after_a_lost_answer_gets_the_customer_that_was_made(pipeline, stripe):
    stripe.faults.fail_after(match="POST /v1/customers")
    assert (await pipeline.sell("subscribe", **CARD)).status == 503
    await pipeline.pass_time(2 * DAY)
    await pipeline.sold("subscribe", **CARD)
    [customer] = stripe.customers()
    assert len(stripe.subscriptions_of(customer["id"])) == 1


async def test_a_customer_that_an_operator_unlinked_is_not_taken_for_one_left_behind(pipeline, stripe):
    first = await pipeline.bought("starter")
    stripe.cancel(first.subscription)
    await pipeline.flush()
    await pipeline.request("PUT", f"/billing/accounts/{first.account}", {"customers": {"stripe": None}})
    await pipeline.pass_time(2 * DAY)
    stripe.faults.fail_stored(match="POST /v1/customers")
    assert (await pipeline.sell("subscribe", **CARD)).status == 503
    await pipeline.sold("subscribe", **CARD)
    assert len(stripe.subscriptions_of(first.customer)) == 1


async def test_notices_of_an_upgrade_name_the_new_plan_though_the_first_line_credits_the_old(pipeline, stripe):
    buyer = await pipeline.bought("starter", trial_days=0)
    await pipeline.pass_time(DAY)
    await pipeline.sold("upgrade", plan="professional")
    assert stripe.invoice(stripe.latest_invoice(buyer.subscription))["lines"]["data"][0]["amount"] < 0
    assert [fact["plan"] for fact in await pipeline.facts("payment.succeeded")] == ["starter", "professional"]
    assert [fact["plan"] for fact in await pipeline.facts("subscription.upgraded")] == ["professional"]
