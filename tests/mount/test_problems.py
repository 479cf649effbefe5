"""Status and the log name the cause and the cure of whatever is wrong."""

from harness import abacus, wait_until


def test_a_missing_server_and_a_missing_manager_are_named_with_their_cures(volume, mount):
    def problems():
        report = mount.status()["volume"]
        assert (report["health"] == "healthy") == (report["problems"] == [])
        return report["problems"]

    manager, server = volume.servers[:2]
    server.kill()
    [problem] = wait_until(problems, "a problem")
    assert problem["cause"] == f"server {server.address} is down" and "abacus server remove" in problem["cure"]
    assert f"Problem: {problem['cause']}.\n   Cure: {problem['cure']}.\n" in abacus("status", mount)
    wait_until(lambda: f"{problem['cause']}; cure: {problem['cure']}" in manager.log.read_text(), "the log")
    server.start()
    wait_until(lambda: not problems(), "the problem to end")
    wait_until(lambda: f"no longer a problem: {problem['cause']}" in manager.log.read_text(), "the log")

    manager.kill()
    problem = wait_until(problems, "a problem")[0]
    assert "manager is out of reach" in problem["cause"] and "start the manager" in problem["cure"]
    wait_until(lambda: problem["cure"] in mount.log.read_text(), "the mount's log")
    manager.start()
    wait_until(lambda: not problems(), "the problem to end")
