package conns_test

import (
	"crypto/x509"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// roles are the ways to get a connection whose peer shows a certificate for b.test.
var roles = map[string]func(*lab, *testpki.Cert) *conns.Conn{
	"dialled": func(l *lab, cert *testpki.Cert) *conns.Conn { return l.connect(l.serve(&host{config: cert.Config()})) },
	"accepted": func(l *lab, cert *testpki.Cert) *conns.Conn {
		c, _ := l.accepted(cert)
		return c
	},
	"external": func(l *lab, cert *testpki.Cert) *conns.Conn {
		c, _ := l.external(cert)
		return c
	},
}

// chainWith returns a root and a leaf, with a CA between. The one that is named lasts an hour.
func chainWith(shortLived string) (root, leaf *testpki.Cert) {
	spec := func(name string) testpki.Spec {
		return testpki.Spec{Names: []string{"CN:" + name, "DNS:b.test"}, CA: name != "leaf", Edit: func(cert *x509.Certificate) {
			if name == shortLived {
				cert.NotAfter = time.Now().Add(time.Hour)
			}
		}}
	}
	root = testpki.SelfSigned(spec("root"))
	return root, root.Issue(spec("intermediate")).Issue(spec("leaf"))
}

func TestTrustEndsWhenAnyCertificateOfTheChainExpires(t *testing.T) {
	for role, open := range roles {
		for _, shortLived := range []string{"leaf", "intermediate", "root"} {
			t.Run(role+"/"+shortLived, func(t *testing.T) {
				inLab(t, func(l *lab) {
					root, leaf := chainWith(shortLived)
					l.policy.Roots = root.Pool()
					l.policy.AllowUnverifiedClients = true // which does not cover one that was verified
					l.update(nil)
					c := open(l, leaf)

					l.wait(time.Hour)
					require.True(l, c.Proves("b.test"))
					l.wait(time.Second)
					assert.Nil(l, l.pool.Get(c.ID()))
					assert.Empty(l, c.Verdict().Peer.Identities)
					assert.True(l, c.LastPeer().Is("b.test"), "for the report of its end")
					require.False(l, c.IsOpen())
					assert.ErrorContains(l, c.Cause(), `the peer "b.test" no longer passes`)
					assert.ErrorContains(l, l.onlyRefusal(), "expired")
				})
			})
		}
	}
}

func TestExpiryFollowsTheConfiguredClock(t *testing.T) {
	for _, source := range []string{"Policy.Now", "tls.Config.Time"} {
		t.Run(source, func(t *testing.T) {
			inLab(t, func(l *lab) {
				var hoursAhead atomic.Int64
				clock := func() time.Time { return time.Now().Add(time.Duration(hoursAhead.Load()) * time.Hour) }
				config := l.ours.Config()
				if source == "Policy.Now" {
					l.policy.Now = clock
				} else {
					config.Time = clock
				}
				l.update(config)
				c, _, _ := l.dialled()
				hoursAhead.Store(48)
				assert.False(l, c.Proves("b.test"))
			})
		})
	}
}

func TestReviewClosesOnlyThePeersThatNoLongerPass(t *testing.T) {
	for role, open := range roles {
		t.Run(role, func(t *testing.T) {
			inLab(t, func(l *lab) {
				c := open(l, l.leaf("b.test"))
				anonymous, _ := l.accepted(nil)
				l.update(nil)
				require.True(l, c.Proves("b.test"))

				l.policy.Roots = testpki.NewRoot("other").Pool()
				l.update(nil)
				assert.False(l, c.IsOpen())
				assert.True(l, anonymous.IsOpen())
				l.update(nil)
				assert.ErrorContains(l, l.onlyRefusal(), "no longer passes")
			})
		})
	}
}

func TestReviewAsksTheAuthorizerAgain(t *testing.T) {
	inLab(t, func(l *lab) {
		c, _ := l.accepted(l.leaf("b.test"))
		server, _, _ := l.dialled()
		l.banned.Store(true)
		l.update(nil)
		assert.ErrorIs(l, c.Cause(), siptrust.ErrPeerNotAllowed)
		assert.ErrorIs(l, c.Cause(), assert.AnError)
		assert.Empty(l, c.Verdict().Peer.Identities)
		assert.True(l, server.IsOpen(), "it judges clients alone")
	})
}

func TestReviewOfClientsThatProvedNothing(t *testing.T) {
	for _, tt := range []struct {
		name                            string
		policy                          siptrust.Policy
		anonymousStays, unverifiedStays bool
	}{
		{"both are allowed", siptrust.Policy{AllowUnverifiedClients: true}, true, true},
		{"only anonymous ones", siptrust.Policy{AllowAnonymousClients: true}, true, false},
		{"neither", siptrust.Policy{}, false, false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inLab(t, func(l *lab) {
				l.policy.AllowUnverifiedClients = true
				l.update(nil)
				anonymous, _ := l.accepted(nil)
				unverified, _ := l.accepted(testpki.NewRoot("factory").Leaf("DNS:b.test"))
				require.ErrorIs(l, anonymous.Verdict().Err, siptrust.ErrNoCertificate)
				require.False(l, unverified.Proves("b.test"))

				l.policy = tt.policy
				l.policy.Roots = l.root.Pool()
				l.update(nil)
				assert.Equal(l, tt.anonymousStays, anonymous.IsOpen())
				assert.Equal(l, tt.unverifiedStays, unverified.IsOpen())
			})
		})
	}
}

func TestUnverifiedClientThatPassesLaterMeetsTheAuthorizer(t *testing.T) {
	for _, banned := range []bool{false, true} {
		inLab(t, func(l *lab) {
			l.policy.AllowUnverifiedClients = true
			l.update(nil)
			factory := testpki.NewRoot("factory")
			c, _ := l.accepted(factory.Leaf("DNS:b.test"))
			l.policy.Roots = factory.Pool()
			l.banned.Store(banned)
			l.update(nil)
			assert.Equal(l, !banned, c.Proves("b.test"))
			assert.Equal(l, !banned, c.IsOpen())
		})
	}
}

func TestConnectionUnderWayMeetsTheNewPolicy(t *testing.T) {
	distrust := func(l *lab) {
		assert.NoError(l, l.judge.Update(siptrust.Policy{Roots: testpki.NewRoot("other").Pool()}, nil))
		l.pool.Review()
	}
	for name, arrange := range map[string]func(*lab){
		"during the dial": func(l *lab) { time.AfterFunc(time.Millisecond, func() { distrust(l) }) },
		"while the stack is told of it": func(l *lab) {
			l.reconfigure(func(config *conns.Config) {
				config.Opened = func(c *conns.Conn) error {
					distrust(l)
					return l.open(c)
				}
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			inLab(t, func(l *lab) {
				arrange(l)
				_, err := l.pool.Connect(l.Context(), l.serve(&host{delay: time.Second}))
				require.ErrorAs(l, err, new(x509.UnknownAuthorityError))
				assert.Zero(l, l.openSockets())
				assert.Equal(l, name == "during the dial", len(l.opened.all()) == 0, "the stack hears of no peer that has failed")
			})
		})
	}
}

func TestUpdateThatFailsChangesNothing(t *testing.T) {
	inLab(t, func(l *lab) {
		c, _, req := l.dialled()
		config := l.leaf("us.test").Config()
		config.ClientCAs = l.root.Pool() // which is an error with no Roots
		require.ErrorIs(l, l.judge.Update(siptrust.Policy{}, config), siptrust.ErrConfig)
		l.pool.Review()
		assert.Same(l, c, l.find(req))
	})
}

func TestJudgeNeedsNoCertificateOfOurs(t *testing.T) {
	inLab(t, func(l *lab) {
		l.reconfigure(func(config *conns.Config) {
			config.Judge = testpki.Must(conns.NewJudge(l.policy, nil, siptrust.AllowAny()))
		})
		c, _, _ := l.dialled()
		assert.True(l, c.Proves("b.test"))
	})
}
