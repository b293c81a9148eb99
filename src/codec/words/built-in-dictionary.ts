/**
 * What every conversation of a history starts with: the words of common protocols, from their specifications. The most
 * used come last, where they cost least to refer to, and where LZS can reach them.
 *
 * These bytes are part of the format. A change needs a new version of that.
 */
const lines = (text: string): string => text.replaceAll('\n', '\r\n');
const hex = (text: string): string => Buffer.from(text.replaceAll(' ', ''), 'hex').toString('latin1');
/** As DNS writes a name. */
const labels = (...names: string[]): string =>
  names
    .map(
      (name) =>
        `${name
          .split('.')
          .map((label) => String.fromCharCode(label.length) + label)
          .join('')}\0`,
    )
    .join('');
/** An attribute of an X.500 name, by the last number of its identifier. */
const attribute = (number: string): string => hex(`0603 5504 ${number} 13`);

const MAIL_AND_LOGS = lines(`220 ESMTP ready
EHLO localhost
250-PIPELINING
250-8BITMIME
250-STARTTLS
250 OK
MAIL FROM:<
RCPT TO:<
Message-ID: <
Subject: Re:
MIME-Version: 1.0
Content-Transfer-Encoding: quoted-printable
Content-Transfer-Encoding: base64
SSH-2.0-OpenSSH_
curve25519-sha256,curve25519-sha256@libssh.org,ecdh-sha2-nistp256,ecdh-sha2-nistp384,ecdh-sha2-nistp521,diffie-hellman-group-exchange-sha256,diffie-hellman-group16-sha512,diffie-hellman-group14-sha256
ssh-ed25519,ecdsa-sha2-nistp256,rsa-sha2-512,rsa-sha2-256,ssh-rsa
chacha20-poly1305@openssh.com,aes128-ctr,aes192-ctr,aes256-ctr,aes128-gcm@openssh.com,aes256-gcm@openssh.com
umac-64-etm@openssh.com,umac-128-etm@openssh.com,hmac-sha2-256-etm@openssh.com,hmac-sha2-512-etm@openssh.com,hmac-sha1-etm@openssh.com,hmac-sha2-256,hmac-sha2-512,hmac-sha1
none,zlib@openssh.com
 kernel: systemd[1]: Started Stopped session opened for user root connection closed from port failed error warning info debug
$GPGGA,$GPRMC,$GNGGA,!AIVDM,1,1,,A,
`);

const MARKUP = lines(`<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1"><title></title><link rel="stylesheet" type="text/css" href="/"><script type="text/javascript" src="https://"></script></head>
<body><div class="container"><span id=""></span><a href="http://www."></a><img src="" alt="" width="" height="" /><p></p><ul><li></li></ul><table><tr><td></td></tr></table></div></body></html>
function(){var return this. document.getElementById( window. typeof undefined
<?xml version="1.0" encoding="UTF-8"?>
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xmlns:xsd="http://www.w3.org/2001/XMLSchema"><soap:Body></soap:Body></soap:Envelope>
M-SEARCH * HTTP/1.1
NOTIFY * HTTP/1.1
HOST: 239.255.255.250:1900
MAN: "ssdp:discover"
ST: urn:schemas-upnp-org:device:InternetGatewayDevice:1
NT: upnp:rootdevice
NTS: ssdp:alive
USN: uuid:
`);

const CERTIFICATES = [
  hex('a003020102 02 300d 06092a864886f70d01010b 0500 300a 06082a8648ce3d040302 300a 06082a8648ce3d040303'),
  hex('310b3009') + attribute('06') + '\x02US1' + ['08', '07', '0a', '0b', '03'].map(attribute).join(''),
  hex('30820122 300d 06092a864886f70d010101 0500 0382010f00 3082010a 0282010100 0203010001 a382'),
  hex('3059 3013 06072a8648ce3d0201 06082a8648ce3d030107 03420004'),
  hex(
    '300e 0603551d0f 0101ff 0404030205a0 300e 0603551d0f 0101ff 040403020186 300c 0603551d13 0101ff 04023000',
  ),
  hex('3012 0603551d13 0101ff 0408 30060101ff020100 301d 0603551d0e 04160414 301f 0603551d23 041830168014'),
  hex('301d 0603551d25 0416 3014 06082b06010505070301 06082b06010505070302 0603551d11 0603551d1f 0603551d20'),
  hex(
    '3008 060667810c010201 3008 060667810c010202 06082b06010505070201 06082b06010505070101 060a2b06010401d679020402',
  ),
  hex('06082b06010505073001 86') + 'http://ocsp.' + hex('06082b06010505073002 86') + 'http://crl.',
  'Certification Authority Root CA, Inc. Corporation Secure Server .crl0.crt0',
  hex('300d 06092a864886f70d01010b 0500 0382010100'),
].join('');

const TLS = [
  hex(
    '1301 1302 1303 c02b c02f c02c c030 cca9 cca8 c009 c00a c013 c014 c023 c024 c027 c028 009c 009d 003c 003d 002f 0035 000a 00ff 0100',
  ),
  hex(
    '00170000 ff01000100 000a 0008 0006 001d 0017 0018 0019 000b00020100 00230000 0005000501 00000000 00120000 00160000',
  ),
  hex(
    '000d 0012 0010 0403 0804 0401 0503 0805 0501 0806 0601 0201 002d00020101 002b 0005 04 0304 0303 002b00020304',
  ),
  hex('0010 000e 000c 02') + 'h2\x08http/1.1' + hex('0033 0026 0024 001d 0020 0015'),
  hex(
    '16030300040e000000 1603030046 1000004241 04 1603030025 1000002120 140303000101 1603030028 0000000000000000 170303',
  ),
].join('');

const SIP = lines(`REGISTER sip: SIP/2.0
OPTIONS sip:
INVITE sip:
ACK sip:
BYE sip:
SIP/2.0 100 Trying
SIP/2.0 180 Ringing
SIP/2.0 183 Session Progress
SIP/2.0 401 Unauthorized
SIP/2.0 407 Proxy Authentication Required
SIP/2.0 200 OK
Via: SIP/2.0/TCP
Via: SIP/2.0/UDP :5060;branch=;rport=5060;received=
Record-Route: <sip:;lr>
Max-Forwards: 70
From: <sip:>;tag=
To: <sip:;user=phone>
Call-ID: 
CSeq: 1 INVITE
CSeq: 2 REGISTER
Contact: <sip:;transport=udp>;expires=3600
Allow: INVITE, ACK, CANCEL, BYE, OPTIONS, INFO, REFER, SUBSCRIBE, NOTIFY, UPDATE, PRACK, MESSAGE
Supported: replaces, timer, 100rel
Session-Expires: 1800
P-Asserted-Identity: 
WWW-Authenticate: Digest realm="", nonce="", qop="auth", algorithm=MD5
Content-Type: application/sdp
Content-Length: 0

v=0
o=- 0 IN IP4 
s=-
c=IN IP4 192.168.1.
t=0 0
m=audio RTP/AVP 0 8 18 101
a=rtpmap:0 PCMU/8000
a=rtpmap:8 PCMA/8000
a=rtpmap:18 G729/8000
a=rtpmap:101 telephone-event/8000
a=fmtp:101 0-15
a=ptime:20
a=sendrecv
`);

const BINARY = [
  labels(
    '_services._dns-sd._udp.local',
    '_tcp.local',
    'ip6.arpa',
    '168.192.in-addr.arpa',
    'pool.ntp.org',
    'www.example.net',
  ),
  hex('0100 0001 0000 0000 0000 03') +
    'www' +
    labels('com') +
    hex('001c0001 0100 0001 0000 0000 0001 00 0029 1000 00000000 0000'),
  hex('8180 0001 0001 0000 0000') +
    labels('com') +
    hex('00010001 c00c 0005 0001 0000 c00c 0001 0001 0000003c 0004'),
  hex('2112a442 00200008 0001 80280004 00080014 63825363 350101 0004') +
    'MQTT\x04\x02\0\x3c\x04\x06public\xfeSMB@\0',
  '\0'.repeat(32),
].join('');

const JSON_WORDS = `{"id":1,"type":"event","name":"","status":"ok","message":"","error":null,"code":200,"data":{"device":"","sensor":"","value":0,"unit":"","temperature":,"humidity":,"pressure":,"voltage":,"current":,"battery":,"latitude":,"longitude":,"speed":,"state":true,"enabled":false,"time":"","timestamp":"T00:00:00.000Z"}}`;

const HTTP = lines(`HTTP/1.1 304 Not Modified
HTTP/1.1 302 Found
HTTP/1.1 404 Not Found
HTTP/1.1 204 No Content
Location: https://
Upgrade: websocket
Strict-Transport-Security: max-age=31536000; includeSubDomains
Access-Control-Allow-Origin: *
X-Content-Type-Options: nosniff
X-Frame-Options: SAMEORIGIN
X-Requested-With: XMLHttpRequest
Content-Type: application/x-www-form-urlencoded
Content-Type: application/octet-stream
Content-Type: image/jpeg
Content-Type: text/plain
If-Modified-Since: Sat, Sun, Jul Aug Sep Oct Nov Dec 
If-None-Match: "
Authorization:
Set-Cookie:
HTTP/1.1 200 OK
Server: nginx Apache/2.4
Date: Mon, Tue, Wed, 01 Jan Feb Mar Apr May Jun 00:00:00 GMT
Last-Modified: Thu, Fri, 
Expires: 
ETag: "
Accept-Ranges: bytes
Vary: Accept-Encoding
Content-Encoding: gzip
Transfer-Encoding: chunked
Content-Type: text/html; charset=utf-8
Content-Type: application/json; charset=UTF-8
Content-Length: 
Cache-Control: public, private, max-age=0
Cache-Control: no-cache, no-store, must-revalidate
Pragma: no-cache
Connection: close

POST /api/v1/ HTTP/1.1
GET /index.html HTTP/1.1
Host: www.
Connection: keep-alive
User-Agent: Mozilla/5.0 (X11; Linux x86_64) (Macintosh; Intel Mac OS X) Gecko/20100101 Firefox/ (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/ Mobile Safari/537.36
Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/webp,*/*;q=0.8
Accept: */*
Referer: http://www..com/
Accept-Encoding: gzip, deflate, br
Accept-Language: en-US,en;q=0.9
Cookie:
`);

export const BUILT_IN_DICTIONARY: Uint8Array = Buffer.from(
  [MAIL_AND_LOGS, MARKUP, CERTIFICATES, SIP, TLS, BINARY, JSON_WORDS, HTTP].join(''),
  'latin1',
);
