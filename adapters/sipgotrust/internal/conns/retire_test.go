package conns_test

import (
	"crypto/tls"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// renew gives us a new certificate.
func (l *lab) renew() { l.update(l.leaf("us.test").Config()) }

func TestWhichUpdatesRetireAConnection(t *testing.T) {
	withCallback := func(l *lab) *tls.Config {
		return &tls.Config{GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return new(l.ours.TLS()), nil }}
	}
	same := func(l *lab) *tls.Config { return l.ours.Config() }
	renewed := func(l *lab) *tls.Config { return l.leaf("us.test").Config() }
	none := func(*lab) *tls.Config { return nil }
	for _, tt := range []struct {
		name          string
		before, after func(*lab) *tls.Config
		retires       bool
	}{
		{"the policy alone", same, none, false},
		{"the same certificate in a new config", same, same, false},
		{"a new certificate", same, renewed, true},
		{"a callback, which may return anything", withCallback, withCallback, true},
		{"the policy alone, beside a callback", withCallback, none, false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inLab(t, func(l *lab) {
				l.update(tt.before(l))
				c, _, req := l.dialled()
				l.update(tt.after(l))
				assert.Equal(l, tt.retires, !c.IsOpen())
				assert.Equal(l, tt.retires, l.connect(req) != c)
				assert.Empty(l, l.failures.all())
			})
		})
	}
}

func TestRetiredConnectionStaysForItsTransaction(t *testing.T) {
	inLab(t, func(l *lab) {
		c, _, req := l.dialled()
		c.Acquire()
		l.renew()
		assert.Nil(l, l.find(req))
		l.wait(time.Minute)
		assert.True(l, c.IsOpen())
		c.Release()
		assert.ErrorContains(l, c.Cause(), "no longer ours")
	})
}

func TestRetiredConnectionStaysForItsCall(t *testing.T) {
	inLab(t, func(l *lab) {
		c, _, _ := l.dialled()
		l.calls.Store(c.ID(), true)
		l.renew()
		l.wait(10 * time.Second)
		assert.Same(l, c, l.pool.Get(c.ID()))
		l.calls.Clear()
		l.wait(2 * time.Second)
		assert.False(l, c.IsOpen())
	})
}

func TestRetiredConnectionStaysUntilANewerOneHasRegistered(t *testing.T) {
	inLab(t, func(l *lab) {
		old, _, req := l.dialled()
		sibling, _, _ := l.dialled()
		old.Registered("b.test")
		old.Registered("c.test")
		sibling.Registered("b.test") // which is no newer
		sibling.Registered("c.test")
		l.renew()
		newer := l.connect(req)
		newer.Registered("b.test")
		l.wait(time.Hour)
		require.True(l, old.IsOpen(), "it is still the way back from c.test")

		newer.Registered("c.test")
		assert.False(l, old.IsOpen())
		l.renew()
		assert.True(l, newer.IsOpen())
	})
}

func TestLateRegistrationKeepsARetiredConnectionOnlyUntilTheNextRefresh(t *testing.T) {
	inLab(t, func(l *lab) {
		old, _, req := l.dialled()
		old.Acquire()
		l.renew()
		newer := l.connect(req)
		newer.Registered("b.test")
		old.Registered("b.test")
		old.Release()
		require.True(l, old.IsOpen())

		newer.Registered("b.test")
		assert.False(l, old.IsOpen())
	})
}

func TestConnectionsThatANewCertificateLeavesAlone(t *testing.T) {
	inLab(t, func(l *lab) {
		accepted, _ := l.accepted(nil)
		req := l.serve(new(host))
		req.Certificate = new(l.leaf("tenant.test").TLS())
		tenants := l.connect(req)
		l.renew()
		l.wait(time.Hour)
		assert.True(l, accepted.IsOpen())
		assert.Same(l, tenants, l.find(req))
	})
}

func TestRequestWhoseDialMeetsANewCertificateGetsAnOpenConnection(t *testing.T) {
	inLab(t, func(l *lab) {
		renewed := l.leaf("us.test").Config()
		time.AfterFunc(time.Millisecond, func() {
			assert.NoError(l, l.judge.Update(l.policy, renewed))
			l.pool.Review()
		})
		assert.True(l, l.connect(l.serve(&host{delay: time.Second})).IsOpen())
		assert.Equal(l, 1, l.openSockets())
		assert.Empty(l, l.failures.all())
	})
}
