"""An encrypting peer written from docs/reference/encryption-format.md alone, on dissononce's Noise.

Usage: noise_peer.py KEY. Each line of input is a JSON list of a method of Peer and its arguments, and each
line of output is the result. It holds one session at a time, and fails on any message that does not verify.
"""
import base64
import hmac
import json
import socket
import struct
import sys
import zlib

from dissononce.dh.x25519.private import PrivateKey
from dissononce.extras.dh.dangerous.dh_nogen import NoGenDH
from dissononce.extras.meta.protocol.factory import NoiseProtocolFactory

INITIATION, RESPONSE, CHALLENGE, NOTICE, LONG, QUERY = range(0x18, 0x1E)
SHORT = 0x70
FORMS = {"long": LONG, "query": QUERY, "short": SHORT}
KEEPALIVE, CLOSE, PING = b"", b"\0", b"\1"
PORT = 10108
KEY = base64.b64decode(sys.argv[1])


def derive(name):
    return hmac.digest(KEY, b"ipcomp encryption 1 " + name, "sha256")


IDENTIFIER = derive(b"identifier")[:4]


def signed(kind, body, answers=b""):
    message = bytes([kind]) + IDENTIFIER + body
    return message + hmac.digest(derive(b"mac"), message + answers, "sha256")[:16]


def verified(kind, message, answers=b""):
    """Returns what lies between the identifier and the MAC."""
    assert hmac.compare_digest(message, signed(kind, message[5:-16], answers)), message.hex()
    return message[5:-16]


class Session:
    def __init__(self, initiator, calls, ephemeral=None):
        noise = NoiseProtocolFactory().get_noise_protocol("Noise_NNpsk0_25519_ChaChaPoly_SHA256")
        self.noise = noise.create_handshakestate(dh=ephemeral and NoGenDH(noise.dh, PrivateKey(ephemeral)))
        self.noise.initialize(noise.pattern, initiator, b"ipcomp encryption 1", psks=[derive(b"psk")])
        self.payload, self.theirs, self.first = bytes([calls]), bytearray(), bytearray()
        self.counter, self.accepted = 0, set()
        if initiator:
            self.noise.write_message(self.payload, self.first)

    def initiation(self, challenge=None):
        cookie = verified(CHALLENGE, challenge, self.first[:32]) if challenge else b""
        return signed(INITIATION, b"\1" + self.first + cookie)

    def response(self, initiation):
        body, second = verified(INITIATION, initiation), bytearray()
        assert body[0] == 1 and len(initiation) in (71, 87)
        self.noise.read_message(body[1:50], self.theirs)
        self.receiving, self.sending = self.noise.write_message(self.payload, second)
        return signed(RESPONSE, second, body[1:33])

    def finish(self, response):
        second = verified(RESPONSE, response, self.first[:32])
        self.sending, self.receiving = self.noise.read_message(second, self.theirs)

    def seal(self, form, payload):
        counter, self.counter = self.counter, self.counter + 1
        self.sending.set_nonce(counter)
        ciphertext = self.sending.encrypt_with_ad(b"", payload)
        if form == SHORT:
            return struct.pack(">H", 0x7000 + counter % 4096) + ciphertext
        return struct.pack(">B4sI", form, IDENTIFIER, counter) + ciphertext

    def open(self, packet):
        highest = max(self.accepted, default=-1)
        if packet[0] & 0xF0 == SHORT:
            lowest = highest + 1 - 2048
            counter, ciphertext = lowest + (int.from_bytes(packet[:2], "big") - lowest) % 4096, packet[2:]
        else:
            assert packet[0] in (LONG, QUERY) and packet[1:5] == IDENTIFIER, packet.hex()
            counter, ciphertext = int.from_bytes(packet[5:9], "big"), packet[9:]
        assert counter not in self.accepted and highest - counter < 2048
        self.receiving.set_nonce(counter)
        payload = self.receiving.decrypt_with_ad(b"", ciphertext)
        self.accepted.add(counter)
        return payload


def with_checksum(data, at):
    total = sum(struct.unpack(f">{len(data) // 2}H", data))
    return data[:at] + struct.pack(">H", -total % 0xFFFF) + data[at + 2 :]


def echo_request(source, destination, data):
    addresses = socket.inet_aton(source) + socket.inet_aton(destination)
    header = struct.pack(">BBHIBBH", 0x45, 0, 28 + len(data), 0, 64, 1, 0) + addresses
    return with_checksum(header, 10) + with_checksum(struct.pack(">BBHHH", 8, 0, 0, 1, 1) + data, 2)


class Peer:
    def __init__(self):
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.bind(("", PORT))
        self.socket.settimeout(10)

    def send(self, form, payload):
        self.last = self.session.seal(form, payload)
        self.socket.send(self.last)

    def receive(self):
        """Returns the next payload that is neither a keepalive nor a ping."""
        while True:
            message = self.socket.recv(65535)
            payload = KEEPALIVE if message[0] == INITIATION else self.session.open(message)
            if payload[:1] == PING:
                self.send(SHORT, KEEPALIVE)
            elif payload != KEEPALIVE:
                return payload

    def vectors(self, given):
        """Makes each pinned message from the inputs, and reads it at the other end."""
        raw = lambda name: bytes.fromhex(given[name])
        a, b = (
            Session(end == "initiator", raw(end + "_payload")[0], raw(end + "_ephemeral"))
            for end in ("initiator", "responder")
        )
        made = {"initiation": a.initiation(), "challenge": signed(CHALLENGE, raw("cookie"), a.first[:32])}
        made["initiation_with_cookie"] = a.initiation(made["challenge"])
        made["response"] = b.response(made["initiation_with_cookie"])
        a.finish(made["response"])
        made["handshake_hash"] = a.noise.symmetricstate.get_handshake_hash()
        packets = []
        for each in given["packets"]:
            sender, receiver = (a, b) if each["from"] == "initiator" else (b, a)
            sender.counter, first = each["counter"], int(each["packet"][:2], 16)
            packet = sender.seal(min(first, SHORT), bytes.fromhex(each["payload"]))
            packets.append({**each, "packet": packet.hex(), "payload": receiver.open(packet).hex()})
            if first == QUERY:
                made["notice_for_the_query"] = signed(NOTICE, b"", packet[-16:])
        return {**{name: value.hex() for name, value in made.items()}, "packets": packets}

    def initiate(self, address, count=1):
        """Sends `count` initiations at once, and completes the last."""
        self.socket.connect((address, PORT))
        sessions = [Session(True, True) for _ in range(count)]
        for self.session in sessions:
            self.socket.send(self.session.initiation())
        answers = [self.socket.recv(65535) for _ in sessions]
        answer = answers[-1]
        if answer[0] == CHALLENGE:
            self.socket.send(self.session.initiation(answer))
            answer = self.socket.recv(65535)
        self.session.finish(answer)
        self.send(LONG, PING)
        assert self.session.open(self.socket.recv(65535)) == KEEPALIVE
        return {"challenged": [each[0] == CHALLENGE for each in answers], "calls": self.session.theirs[0] & 1}

    def respond(self):
        initiation, address = self.socket.recvfrom(65535)
        self.socket.connect(address)
        self.session = Session(False, False)
        self.socket.send(self.session.response(initiation))
        while (message := self.socket.recv(65535)) == initiation:
            pass
        assert self.session.open(message) == PING
        self.send(LONG, KEEPALIVE)
        return {"calls": self.session.theirs[0] & 1}

    def echo(self, source, destination, text, form, compress):
        packet = echo_request(source, destination, text.encode())
        if compress:
            packet = struct.pack(">BBH", 4, 0, 2) + zlib.compress(packet, wbits=-15)
        self.send(FORMS[form], packet)
        payload = self.receive()
        ipcomp = payload[:4].hex() if payload[0] == 4 else None
        reply = zlib.decompress(payload[4:], wbits=-15) if ipcomp else payload
        return {"ipcomp": ipcomp, "bytes": len(payload), "type": reply[20], "text": reply[28:].decode()}

    def replay(self):
        self.socket.send(self.last)

    def query(self):
        self.send(QUERY, KEEPALIVE)
        return verified(NOTICE, self.socket.recv(65535), self.last[-16:]) == b""

    def closed(self):
        return self.receive()[:1] == CLOSE


peer = Peer()
print(json.dumps("ready"), flush=True)
for line in sys.stdin:
    method, *arguments = json.loads(line)
    print(json.dumps(getattr(peer, method)(*arguments)), flush=True)
