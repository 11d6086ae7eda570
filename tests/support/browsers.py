"""A real browser, and a real TensorBoard server on loopback."""

import os
import shutil

BINARY = shutil.which("chromium") or shutil.which("chromium-browser")
DRIVER = shutil.which("chromedriver")


def chromium(profile, size):
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = BINARY
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", f"window-size={size}"]
    flags += ["disable-background-networking", "disable-component-update", "disable-sync"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("no-sandbox")
    for flag in [*flags, f"user-data-dir={profile}"]:
        options.add_argument(f"--{flag}")
    return webdriver.Chrome(options, webdriver.ChromeService(DRIVER))


def tensorboard_url(logs):
    # An old TensorBoard's server needs pkg_resources, and the quick tests must run without it.
    from tensorboard.program import TensorBoard

    server = TensorBoard()
    server.configure(logdir=str(logs), host="127.0.0.1", port=0, load_fast="false")
    return server.launch()
