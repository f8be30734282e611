module github.com/siptrust/siptrust/interop

go 1.26.0

require (
	github.com/docker/distribution v2.8.3+incompatible
	github.com/go-jose/go-jose/v4 v4.1.9
	github.com/gobwas/ws v1.5.0
	github.com/pion/sdp/v3 v3.0.20
	github.com/siptrust/siptrust v0.0.0
	github.com/siptrust/siptrust/adapters v0.0.0
	github.com/stretchr/testify v1.12.1
	golang.org/x/oauth2 v0.38.0
)

require (
	github.com/gobwas/httphead v0.1.0 // indirect
	github.com/miekg/dns v1.1.73 // indirect
	github.com/pion/randutil v0.1.0 // indirect
	go.yaml.in/yaml/v3 v3.0.5 // indirect
	golang.org/x/crypto v0.60.0 // indirect
	golang.org/x/net v0.64.0 // indirect
	golang.org/x/sys v0.50.0 // indirect
	golang.org/x/text v0.44.0 // indirect
)

replace (
	github.com/siptrust/siptrust => ..
	github.com/siptrust/siptrust/adapters => ../adapters
)
