"""The shipped Mosquitto configuration, moved into a test's folder and onto loopback."""

import subprocess

from gridmend.service.broker import Broker
from tests.support.mosquitto import Mosquitto
from tests.support.outside import ROOT, program

DEPLOY = ROOT / "deploy"


class ShippedMosquitto(Mosquitto):
    def __init__(self, folder):
        program("openssl")
        self.certs = folder / "certs"
        subprocess.run([DEPLOY / "mosquitto" / "trial-certificates.sh", self.certs], check=True, capture_output=True)
        settings = (DEPLOY / "mosquitto" / "mosquitto.conf").read_text().replace("\nlistener 8883\n", "\n")
        for name, place in {"certs": self.certs / "mosquitto", "config": DEPLOY / "mosquitto", "data": folder}.items():
            settings = settings.replace(f" /mosquitto/{name}/", f" {place}/")
        super().__init__(folder, settings)
        self.url = f"mqtts://127.0.0.1:{self.port}"

    def login(self, role):
        own = self.certs / f"millbrook-{role}"
        return Broker.from_url(self.url, ca_file=own / "ca.crt", cert_file=own / "tls.crt", key_file=own / "tls.key")
