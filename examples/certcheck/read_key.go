package main

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"slices"

	"github.com/siptrust/siptrust/internal/armor"
)

// keyPair joins a chain to the first private key in a file.
func (in input) keyPair(chain []*x509.Certificate, name string) (*tls.Certificate, error) {
	key, err := in.key(name)
	if err != nil {
		return nil, err
	}
	var certs []byte
	for _, cert := range chain {
		certs = append(certs, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})...)
	}
	pair, err := tls.X509KeyPair(certs, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	pair.Leaf = chain[0] // which GODEBUG=x509keypairleaf=0 would leave out
	return &pair, nil
}

// key returns DER.
func (in input) key(name string) ([]byte, error) {
	data, err := in.file(name, maxFileSize)
	if err != nil {
		return nil, err
	}
	if isPKCS12(data) {
		return nil, fmt.Errorf("%s: no private key can be read: the file holds %s", name, pkcs12Kind(data, "-nocerts -nodes"))
	}
	blocks, err := armor.Split(data)
	if err != nil {
		return nil, fmt.Errorf("%s: no private key: %w%s", name, err, secretHint(data))
	}
	i := slices.IndexFunc(blocks, func(b armor.Block) bool { return b.Label == "" || pemKind(b.Label) == kindKey })
	if i < 0 {
		return nil, fmt.Errorf("%s: no private key; name its file with -key", name)
	}
	der, err := blocks[i].DER()
	if err != nil || binaryKind(der) == kindEncryptedKey {
		return nil, fmt.Errorf("%s: the key is encrypted or damaged; decrypt it with: openssl pkey -in FILE", name)
	}
	return der, nil
}

// warnIfGoDiffers looks at files that we have read. We are more lenient than a service will be.
func (in input) warnIfGoDiffers(certFile, keyFile string, certs int) {
	const cure = "save each block as PEM in UTF-8, on lines of its own, with the leaf first"
	pair, err := tls.X509KeyPair(in.read[certFile], in.read[keyFile])
	switch {
	case err != nil:
		in.notes.warn("tls.LoadX509KeyPair refuses -cert and -key as they are (%v); %s", err, cure)
	case len(pair.Certificate) != certs:
		in.notes.warn("tls.LoadX509KeyPair reads only %d of the %d certificates in %s; %s", len(pair.Certificate), certs, certFile, cure)
	}
}
