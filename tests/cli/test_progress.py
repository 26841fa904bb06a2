from jcoldice.cli import progress


def test_no_time_is_promised_until_a_few_steps_have_set_a_pace(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", -1)
    with progress.RunProgress() as shown:
        shown.started("t", 0.0, 16.0, 100, False)
        for step, seconds in enumerate([30, 2, 2, 2, 2, 2], 1):
            shown.stepped({"step": step, "t": float(step), "simplices": 100, "seconds": seconds, "energy_error": 0})
    lines = capsys.readouterr().out.splitlines()[1:]
    assert not any("left" in line for line in lines[:4])
    assert "0:00:22 left" in lines[4] and "0:00:20 left" in lines[5]
