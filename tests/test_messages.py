from bidsapp import messages


def test_warnings_name_their_session_once():
    with messages.collecting() as told, messages.naming("ses-b"):
        messages.warn("a", "No fornix.")
        messages.warn("b", "sub-01_ses-b_dwi.nii is short.")
        messages.inform("c", "Skipped.")
    texts = ["ses-b: No fornix.", "sub-01_ses-b_dwi.nii is short.", "Skipped."]
    assert [message.text for message in told] == texts
