"""From an upload to private mode, by way of the proposal."""

from tests.harness import ok
from tests.register import Dataset, changed, people


def test_a_custodian_edits_and_accepts_a_proposal(server, visit):
    dataset = Dataset(server, "register")
    dataset.upload(changed(people(3000), 5, wage=1e7))
    cus = visit(server.custodian.token)
    cus.open("/datasets/register/policy")
    cus.follow("Propose them")
    cus.sees("outside the privacy guarantee")
    cus.sees("A few extreme values are clipped.")
    cus.inspect("proposal")
    cus.fill("Upper bound of age", "120")
    cus.fill("Other names", "ana")
    cus.press("Accept the policy")
    cus.sees("Propose them")
    policy = ok(server.custodian.get(f"{dataset.path}/policy"))
    assert (policy["mode"], policy["dp"]["accounting"], policy["dp"]["mechanism"]) == (
        "private",
        "tight",
        "adaptive",
    )
    assert [policy["columns"][name]["bounds"] for name in ("age", "wage")] == [[10, 120], [5, 60]]

    cus.page.get_by_text("Edit as JSON").click()
    cus.fill("The policy as last saved", '{"analysts": [], "mode": "guarded", "mode": "open"}')
    cus.press("Save the JSON")
    cus.sees("'mode' appears twice")
    assert ok(server.custodian.get(f"{dataset.path}/policy")) == policy

    sketch = ok(dataset.ask(epsilon=1, mechanism="bounds"))
    cus.open(f"/sketches/{sketch['id']}")
    cus.sees("of the privacy budget is spent")
    for page in ("", "/budget"):
        cus.open(f"/datasets/register{page}")
        cus.sees("The rest buys about one release at epsilon 3.")
    cus.inspect("tight-budget")
