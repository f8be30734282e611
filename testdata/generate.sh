#!/usr/bin/env bash
# Makes the fixture certificates with OpenSSL 3, so that the tests read
# certificates that Go did not write. The keys are thrown away. Tests take their
# clock from the certificates, so these never need renewing.
set -euo pipefail
cd "$(dirname "$0")"
keys=$(mktemp -d)
trap 'rm -rf "$keys"' EXIT
printf '[req]\ndistinguished_name=dn\n[dn]\n' >"$keys/empty.cnf"

# issue NAME ISSUER SUBJECT [EXTENSION...]; an ISSUER of - is self-signed.
issue() {
	local name=$1 issuer=$2 subject=$3 args=()
	shift 3
	for extension; do args+=(-addext "$extension"); done
	[ "$issuer" = - ] || args+=(-CA "$issuer.pem" -CAkey "$keys/$issuer.key")
	openssl genpkey -quiet -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out "$keys/$name.key"
	openssl req -config "$keys/empty.cnf" -new -x509 -days 365 -key "$keys/$name.key" \
		-subj "$subject" "${args[@]}" -out "$name.pem"
}

ca=(basicConstraints=critical,CA:TRUE keyUsage=critical,keyCertSign)
sip=1.3.6.1.5.5.7.3.20
org='/O=siptrust fixtures'

issue root - "$org/CN=Fixture Root" "${ca[@]}"
issue constrained-ca root "$org/CN=Constrained CA" "${ca[@]}" 'nameConstraints=critical,permitted;DNS:example.com'

issue uri-only root "$org" subjectAltName=URI:sip:example.com extendedKeyUsage=$sip
issue uri-and-dns root "$org/CN=cn.example.com" subjectAltName=URI:sip:example.com,DNS:sip1.example.com
issue uri-forms root "$org" \
	'subjectAltName=URI:SIP:Upper.Example.COM:5061;transport=tls,URI:sip:[2001:db8::1],URI:sips:secure.example.com,URI:sip://web.example.com'
issue user root "$org/CN=example.com" subjectAltName=URI:sip:alice@example.com
issue user-in-query root "$org" 'subjectAltName=URI:sip:example.com?x@example.net,DNS:host.example.net'
issue dns root "$org" subjectAltName=DNS:example.com,DNS:example.net,DNS:xn--bcher-kva.example \
	extendedKeyUsage=serverAuth
issue wildcard root "$org" 'subjectAltName=DNS:*.pstn.example.com'
issue ip root "$org" subjectAltName=IP:192.0.2.1,DNS:192.0.2.2
issue cn-only root "$org/CN=example.com" basicConstraints=CA:FALSE
issue cn-with-other-name root "$org/CN=example.com" 'subjectAltName=otherName:1.3.6.1.4.1.311.20.2.3;UTF8:host'
issue email-usage root "$org" subjectAltName=URI:sip:example.com extendedKeyUsage=emailProtection
issue constrained-inside constrained-ca "$org" subjectAltName=URI:sip:example.com
issue constrained-outside constrained-ca "$org" subjectAltName=URI:sip:example.net
