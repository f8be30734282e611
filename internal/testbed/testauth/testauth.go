// Package testauth is an OAuth authorization server on loopback, for tests and
// examples. Keys live in memory only. It panics on failure.
package testauth

import (
	"crypto"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// The one client that the server knows, and the audience of its tokens.
const (
	ClientID     = "sip client"
	ClientSecret = "not:a secret+" // made up, with characters that need escaping
	Audience     = "sip:example.com"
	Subject      = "sip:alice@example.com"
)

// Claims are the members of a token. JSON leaves their types open.
type Claims map[string]any

// A Server issues and introspects tokens over https. Its URL is its issuer.
type Server struct {
	*httptest.Server
	DecryptionKey crypto.Signer // the SIP server's key, to which JWTs are encrypted
	Subject       string        // the owner of new tokens; at first, the constant
	Fetches       atomic.Int64  // of the JWKS

	mu        sync.Mutex
	keys      []jose.JSONWebKey // the last one signs
	reference map[string]Claims
}

// New starts a server. Close it when done.
func New() *Server {
	s := &Server{Subject: Subject, DecryptionKey: testpki.ECKey(elliptic.P256()), reference: map[string]Claims{}}
	s.Rotate()
	mux := http.NewServeMux()
	mux.HandleFunc("GET /.well-known/oauth-authorization-server", func(w http.ResponseWriter, _ *http.Request) {
		reply(w, map[string]string{"issuer": s.URL, "jwks_uri": s.URL + "/jwks",
			"introspection_endpoint": s.URL + "/introspect", "token_endpoint": s.URL + "/token"})
	})
	mux.HandleFunc("GET /jwks", func(w http.ResponseWriter, _ *http.Request) {
		s.Fetches.Add(1)
		s.mu.Lock()
		defer s.mu.Unlock()
		var set jose.JSONWebKeySet
		for _, key := range s.keys {
			set.Keys = append(set.Keys, key.Public())
		}
		reply(w, set)
	})
	mux.HandleFunc("POST /token", authenticated(func(w http.ResponseWriter, r *http.Request) {
		reply(w, Claims{"token_type": "Bearer", "expires_in": 3600, "access_token": s.JWT(s.Claims(r.PostFormValue("scope")))})
	}))
	mux.HandleFunc("POST /introspect", authenticated(func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if claims, ok := s.reference[r.PostFormValue("token")]; ok {
			reply(w, claims)
		} else {
			reply(w, Claims{"active": false})
		}
	}))
	s.Server = httptest.NewTLSServer(mux)
	return s
}

func authenticated(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		id, secret, _ := r.BasicAuth()
		if id == url.QueryEscape(ClientID) && secret == url.QueryEscape(ClientSecret) ||
			r.PostFormValue("client_id") == ClientID && r.PostFormValue("client_secret") == ClientSecret {
			next(w, r)
		} else {
			w.WriteHeader(http.StatusUnauthorized)
		}
	}
}

func reply[T any](w http.ResponseWriter, body T) {
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(testpki.Must(json.Marshal(body))) // the client may have gone
}

// Rotate publishes a new signing key, and signs with it from now on.
func (s *Server) Rotate() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.keys = append(s.keys, jose.JSONWebKey{KeyID: rand.Text(), Key: testpki.ECKey(elliptic.P256()), Use: "sig", Algorithm: "ES256"})
}

// Replace puts a new key under the id of the one that signs.
func (s *Server) Replace() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.keys[len(s.keys)-1].Key = testpki.ECKey(elliptic.P256())
}

// Withdraw stops publishing every key but the newest.
func (s *Server) Withdraw() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.keys = s.keys[len(s.keys)-1:]
}

// SigningKey returns the private key that signs now.
func (s *Server) SigningKey() jose.JSONWebKey {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.keys[len(s.keys)-1]
}

// Claims returns those of a token that is good for an hour.
func (s *Server) Claims(scope string) Claims {
	return Claims{"iss": s.URL, "aud": Audience, "sub": s.Subject, "client_id": ClientID, "scope": scope,
		"exp": time.Now().Add(time.Hour).Unix()}
}

// JWT signs the claims, and encrypts them to DecryptionKey.
func (s *Server) JWT(claims Claims) string {
	signed := Sign(jose.SigningKey{Algorithm: jose.ES256, Key: s.SigningKey()}, "at+jwt", testpki.Must(json.Marshal(claims)))
	return Encrypt(jose.Recipient{Algorithm: jose.ECDH_ES, Key: s.DecryptionKey.Public()}, jose.A128GCM, signed)
}

// Reference returns an opaque token, which introspection resolves to the claims.
func (s *Server) Reference(claims Claims) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	token := rand.Text() + "+/="
	claims["active"], claims["jti"] = true, token
	s.reference[token] = claims
	return token
}

// Sign returns a compact JWS with the given "typ".
func Sign(key jose.SigningKey, kind jose.ContentType, payload []byte) string {
	signer := testpki.Must(jose.NewSigner(key, new(jose.SignerOptions).WithType(kind)))
	return testpki.Must(testpki.Must(signer.Sign(payload)).CompactSerialize())
}

// Encrypt returns a compact JWE.
func Encrypt(to jose.Recipient, enc jose.ContentEncryption, content string) string {
	encrypter := testpki.Must(jose.NewEncrypter(enc, to, new(jose.EncrypterOptions).WithContentType("at+jwt")))
	return testpki.Must(testpki.Must(encrypter.Encrypt([]byte(content))).CompactSerialize())
}
