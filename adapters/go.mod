module github.com/siptrust/siptrust/adapters

go 1.26.0

require (
	github.com/miekg/dns v1.1.73
	github.com/siptrust/siptrust v0.0.0
	github.com/stretchr/testify v1.12.1
)

require (
	go.yaml.in/yaml/v3 v3.0.5 // indirect
	golang.org/x/crypto v0.60.0 // indirect
	golang.org/x/net v0.64.0 // indirect
	golang.org/x/sys v0.50.0 // indirect
	golang.org/x/text v0.44.0 // indirect
)

replace github.com/siptrust/siptrust => ../
