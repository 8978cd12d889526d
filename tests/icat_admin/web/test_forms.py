from concurrent.futures import ThreadPoolExecutor

from icat_admin.web.pages.forms import form_fields
from icat_plugin.jobs.actions import recent_actions
from icat_plugin.jobs.table import Jobs
from tests.icat_admin.web.site import PASSWORD


def test_a_form_that_is_sent_again_acts_once_and_leads_to_the_same_job(site):
    site.register("letters")
    marta = site.person()
    page = marta.get("/package?id=letters")
    first = marta.outcome(marta.press(page, "Audit now"))
    assert marta.press(page, "Audit now").response.url == first.response.url
    assert len(Jobs(site.home).recent(kind="audit")) == 1
    marta.press(marta.get("/package?id=letters"), "Audit now")
    assert len(Jobs(site.home).recent(kind="audit")) == 2


def test_a_form_that_is_sent_four_times_at_once_acts_once(site):
    marta = site.person()
    page, typed = marta.get("/logins"), {"name": "Jo", "password": PASSWORD, "again": PASSWORD}
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda _: marta.press(page, "Add the", **typed), range(4)))
    assert all("was added" in answer.text for answer in answers)
    assert [action[1:3] for action in recent_actions(site.home)] == [
        ("Marta", "Added the read-only login Jo")
    ]


def test_an_uploaded_file_is_a_field():
    body = (
        b'--x\r\nContent-Disposition: form-data; name="card"; filename="a.json"\r\n\r\n'
        b"caf\xc3\xa9\n\xff\r\n--x--\r\n"
    )
    assert form_fields(body, "multipart/form-data; boundary=x") == [("card", "café\n\udcff")]
    assert form_fields(body, "multipart/form-data") == []


def test_a_form_from_an_earlier_session_is_offered_again_only_if_our_page_sent_it(site):
    site.register("letters")
    marta = site.person()
    [form] = marta.get("/package/withdraw?id=letters").document.xpath("//form[.//textarea]")
    typed = dict(form.form_values()) | {"reason": "Returned"}
    marta.log_in("Marta")

    def send(sent_by):
        return marta.send("POST", form.action, data=typed, headers={"Sec-Fetch-Site": sent_by})

    assert "Returned" not in send("cross-site").text
    kept = send("same-origin")
    assert not Jobs(site.home).recent()
    assert "The withdrawal is on record" in marta.outcome(marta.press(kept, "Send it now")).text


def test_a_password_is_never_kept(site):
    typed = {"form_key": "old", "name": "Jo", "password": PASSWORD, "again": PASSWORD}
    headers = {"Sec-Fetch-Site": "same-origin"}
    page = site.stranger().send("POST", "/logins/add", data=typed, headers=headers)
    assert "Your session had ended, so nothing was done." in page.text
    assert "unrelated" not in page.response.text
