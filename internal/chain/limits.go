package chain

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"fmt"
	"slices"

	"github.com/siptrust/siptrust/internal/fault"
)

// The limits on the work that a chain may cause. docs/guarantees.md states them.
const (
	maxRSABits     = 8192 // as in crypto/tls
	maxSerialBytes = 64   // RFC 5280 allows 20; x509's errors print it in quadratic time
	maxSteps       = 100  // crypto/x509 gives up after so many signatures
	maxLargeSteps  = 32   // with a key that takes about a millisecond for each
	maxSlowSteps   = 12   // with one that takes several
	maxPathBytes   = 1 << 20
	maxNameBytes   = 3 << 20
)

// CheckPresented refuses a chain that is empty, or over a limit.
func CheckPresented(presented []*x509.Certificate) error {
	if len(presented) > fault.MaxChainLength {
		return fmt.Errorf("%w: a chain of %d certificates, over the limit of %d", fault.ErrTooLarge, len(presented), fault.MaxChainLength)
	}
	if len(presented) == 0 || slices.Contains(presented, nil) {
		return fault.ErrNoCertificate
	}
	size := 0
	for _, cert := range presented {
		size += len(cert.Raw)
	}
	if size > fault.MaxChainSize {
		return fault.TooLarge("a chain", size, fault.MaxChainSize)
	}
	return nil
}

// checkCost refuses a chain that would take long to judge. crypto/x509 checks
// a signature for each step of each path, reads each path whole, and holds every
// name against every constrained CA above it.
func checkCost(presented []*x509.Certificate) error {
	size, names, constrained, steps := 0, 0, 0, maxSteps
	for i, cert := range presented {
		bits := rsaBits(cert)
		if bits > maxRSABits {
			return fmt.Errorf("%w: %s has an RSA key of %d bits, over the limit of %d", fault.ErrTooLarge, fault.Link(presented, i), bits, maxRSABits)
		}
		if serial := cert.SerialNumber; serial != nil && serial.BitLen() > 8*maxSerialBytes {
			return fault.TooLarge(fault.Link(presented, i)+" has a serial number", (serial.BitLen()+7)/8, maxSerialBytes)
		}
		san, _ := extension(cert, oidSubjectAltName)
		size, names = size+len(cert.Raw), names+len(san)
		if _, ok := extension(cert, oidNameConstraints); ok {
			constrained++
		}
		if i > 0 {
			steps = min(steps, stepsFor(cert))
		}
	}
	var s search
	s.climb(presented, 0, 1)
	switch {
	case s.steps > steps:
		return fmt.Errorf("%w: a chain that needs more than %d signature checks, which is the limit for its largest key", fault.ErrTooLarge, steps)
	case size*s.paths > maxPathBytes:
		return fmt.Errorf("%w: a chain of %d bytes on %d paths, over the limit of %d for their product",
			fault.ErrTooLarge, size, s.paths, maxPathBytes)
	case names*(constrained+1)*s.paths > maxNameBytes: // the root may be constrained too
		return fmt.Errorf("%w: %d bytes of names below a root and %d constrained CAs on %d paths, over the limit of %d for their product",
			fault.ErrTooLarge, names, constrained, s.paths, maxNameBytes)
	}
	return nil
}

func rsaBits(cert *x509.Certificate) int {
	if key, ok := cert.PublicKey.(*rsa.PublicKey); ok && key.N != nil {
		return key.N.BitLen()
	}
	return 0
}

// stepsFor is how many signatures may be checked in a chain with this CA.
func stepsFor(ca *x509.Certificate) int {
	var curve elliptic.Curve
	if key, ok := ca.PublicKey.(*ecdsa.PublicKey); ok {
		curve = key.Curve
	}
	switch bits := rsaBits(ca); {
	case bits > 4096 || curve == elliptic.P521():
		return maxSlowSteps
	case bits > 2048 || curve == elliptic.P384():
		return maxLargeSteps
	}
	return maxSteps
}

// A search follows issuers by name, as crypto/x509 will, but checks no signature.
type search struct{ steps, paths int }

// climb goes up from one certificate. below has a bit for each one on the path so far.
func (s *search) climb(presented []*x509.Certificate, from int, below uint64) {
	top := true
	for i, cert := range presented {
		if s.steps < maxSteps && below&(1<<i) == 0 && bytes.Equal(cert.RawSubject, presented[from].RawIssuer) &&
			!slices.ContainsFunc(presented[:i], cert.Equal) {
			top = false
			s.steps++
			s.climb(presented, i, below|1<<i)
		}
	}
	if top {
		s.paths++
	}
}
