"""Take docs/report.png from a fresh run of the demo. It needs Chromium and a quiet machine.

python scripts/picture_demo_report.py
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

PICTURE = Path(__file__).parents[1] / "docs" / "report.png"
WIDTH, HEIGHT = 1120, 1190  # down to the end of the first charts
FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--hide-scrollbars"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    *("--force-device-scale-factor=1.5", f"--window-size={WIDTH},{HEIGHT}"),
)


def main() -> None:
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        sys.exit("Neither chromium nor google-chrome is on the PATH. Install one.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run([sys.executable, "-m", "neurodec", "demo", "-o", folder], check=True)
        command = [browser, *FLAGS, f"--user-data-dir={folder / 'profile'}"]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            command.append("--no-sandbox")  # Chromium does not start as root without it
        command += [f"--screenshot={folder / 'page.png'}", (folder / "report.html").as_uri()]
        subprocess.run(command, check=True, capture_output=True, timeout=300)
        page = Image.open(folder / "page.png").convert("RGB")
        page.quantize(256, Image.Quantize.MEDIANCUT).save(PICTURE, optimize=True)
    print(f"Wrote {PICTURE}: {PICTURE.stat().st_size / 1000:.0f} kB.")


if __name__ == "__main__":
    main()
