module github.com/siptrust/siptrust/adapters

go 1.26.0

require (
	github.com/emiago/sipgo v1.7.4
	github.com/gobwas/ws v1.5.0
	github.com/miekg/dns v1.1.73
	github.com/siptrust/siptrust v0.0.0-20261225002105-f3d2dbc31a77
	github.com/stretchr/testify v1.12.1
	go.uber.org/goleak v1.3.0
	golang.org/x/oauth2 v0.38.0
	golang.org/x/sys v0.50.0
)

require (
	github.com/go-jose/go-jose/v4 v4.1.9 // indirect
	github.com/gobwas/httphead v0.1.0 // indirect
	github.com/google/uuid v1.6.0 // indirect
	github.com/icholy/digest v1.2.0 // indirect
	go.yaml.in/yaml/v3 v3.0.5 // indirect
	golang.org/x/crypto v0.60.0 // indirect
	golang.org/x/net v0.64.0 // indirect
	golang.org/x/sync v0.25.0 // indirect
	golang.org/x/text v0.44.0 // indirect
)

replace github.com/siptrust/siptrust => ../
