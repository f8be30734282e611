package conns

import (
	"cmp"
	"crypto/tls"
)

// ServerConfig returns the config for one client of a stack that listens by itself. If
// the client passes, its connection enters the pool as an external one.
func (p *Pool) ServerConfig(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	config := p.config.Judge.trust.Load().server
	if config.GetConfigForClient != nil {
		chosen, err := config.GetConfigForClient(hello)
		if err != nil {
			return nil, err
		}
		config = cmp.Or(chosen, config)
	}
	config = config.Clone()
	verify := config.VerifyConnection
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if err := verify(state); err != nil {
			p.refused(hello.Conn.RemoteAddr(), clientFailed(err))
			return err
		}
		limitUnacknowledgedBelow(hello.Conn)
		c := p.newConn(hello.Conn, nil, state.PeerCertificates)
		err := p.admit(c)
		if err != nil && !c.verdict.Load().refused { // such a verdict has been reported
			p.refused(c.remote, clientFailed(err))
		}
		return err
	}
	return config, nil
}
