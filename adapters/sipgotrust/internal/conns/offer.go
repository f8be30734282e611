package conns

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/siptrust/siptrust/adapters/internal/errno"
)

// A certificateOffer is what we did when a server asked for our certificate. It changes
// only during the handshake.
type certificateOffer struct {
	chosen  bool             // the request has a certificate of its own
	sent    *tls.Certificate // nil unless the server asked, and we sent one
	whyNone string           // empty unless the server asked, and we sent none
}

// choose makes the choice that crypto/tls would.
func (o *certificateOffer) choose(base *tls.Config, request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
	if base.GetClientCertificate != nil {
		cert, err := base.GetClientCertificate(request)
		if err != nil {
			return nil, err
		}
		return o.send(cert, "Config.TLS.GetClientCertificate returned none"), nil
	}
	why := "Config.TLS has none"
	if hasServerCallback(base) {
		why = "Config.TLS has only GetCertificate or GetConfigForClient, which crypto/tls asks only as a server"
	}
	for i := range base.Certificates {
		err := request.SupportsCertificate(&base.Certificates[i])
		if err == nil {
			return o.send(&base.Certificates[i], "Config.TLS has an empty one"), nil
		}
		why = fmt.Sprintf("none in Config.TLS fits the CAs and algorithms that the server hints at (%v)", err)
	}
	return o.send(nil, why), nil
}

func (o *certificateOffer) send(cert *tls.Certificate, whyNone string) *tls.Certificate {
	if cert == nil || len(cert.Certificate) == 0 {
		o.whyNone = whyNone
		return new(tls.Certificate)
	}
	o.sent = cert
	return cert
}

var errChoiceRefused = errors.New("the server refused our certificate, which is from Config.ClientCertificate")

// IsLocalFault reports a failure that comes of one request's own certificate or local address, or
// of this host's lack of sockets. It says nothing of how the target would serve other requests.
func IsLocalFault(err error) bool {
	call, isCall := errors.AsType[*os.SyscallError](err)
	isBind := isCall && call.Syscall == "bind"
	return errors.Is(err, errChoiceRefused) || isBind || errno.IsExhausted(err)
}

// explain adds our certificate's part to an error with which a server has ended a new connection.
func (o *certificateOffer) explain(err error) error {
	switch {
	case o.whyNone != "" && (isAlert(err) || isHangUp(err)):
		return fmt.Errorf("the server ended the connection (%w); it asked for a client certificate, and none was sent: %s; "+
			"if it needs one, return one from Config.ClientCertificate", err, o.whyNone)
	case isCertificateAlert(err) && o.chosen:
		return fmt.Errorf("%w: %w%s", errChoiceRefused, err, o.usageHint(err))
	case isCertificateAlert(err):
		return fmt.Errorf("the server refused our certificate: %w%s", err, o.usageHint(err))
	case isHangUp(err) && o.usageHint(err) != "": // not every server sends an alert
		return fmt.Errorf("the server ended the connection after it had our certificate (%w)%s", err, o.usageHint(err))
	}
	return err
}

// usageHint ends the error for a refused certificate that lacks clientAuth, as those of public CAs do.
func (o *certificateOffer) usageHint(err error) string {
	if o.sent == nil || blamesIssuerOrDates(err) {
		return ""
	}
	leaf, errParse := x509.ParseCertificate(o.sent.Certificate[0])
	if errParse != nil || allowsClientAuth(leaf) {
		return ""
	}
	return "; it does not list clientAuth in its extended key usage: if the server needs no certificate, " +
		"return an empty tls.Certificate from Config.ClientCertificate; if it does, get one with clientAuth"
}

func allowsClientAuth(leaf *x509.Certificate) bool {
	isUnrestricted := len(leaf.ExtKeyUsage)+len(leaf.UnknownExtKeyUsage) == 0
	return isUnrestricted || slices.Contains(leaf.ExtKeyUsage, x509.ExtKeyUsageClientAuth) || slices.Contains(leaf.ExtKeyUsage, x509.ExtKeyUsageAny)
}
