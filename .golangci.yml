version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - depguard
    - errorlint
    - gosec
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usetesting
  settings:
    # Imports point down only: see docs/architecture.md.
    depguard:
      rules:
        root:
          list-mode: strict
          files: ["${config-path}/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/siptrust/siptrust/internal/chain
            - github.com/siptrust/siptrust/internal/crl
            - github.com/siptrust/siptrust/internal/fault
            - github.com/siptrust/siptrust/internal/locate
            - github.com/siptrust/siptrust/internal/pin
            - github.com/siptrust/siptrust/internal/sdp
            - github.com/siptrust/siptrust/internal/session
            - github.com/siptrust/siptrust/internal/syntax
        machinery:
          list-mode: strict
          files: ["**/internal/chain/*.go", "**/internal/locate/*.go", "**/internal/pin/*.go", "**/internal/sdp/*.go", "**/internal/session/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/siptrust/siptrust/internal/cache
            - github.com/siptrust/siptrust/internal/fault
            - github.com/siptrust/siptrust/internal/syntax
        crl:
          list-mode: strict
          files: ["**/internal/crl/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/siptrust/siptrust/internal/armor
            - github.com/siptrust/siptrust/internal/cache
            - github.com/siptrust/siptrust/internal/fault
            - golang.org/x/crypto/cryptobyte
        syntax:
          list-mode: strict
          files: ["**/internal/syntax/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/siptrust/siptrust/internal/fault
            - golang.org/x/net/idna
        ground:
          list-mode: strict
          files: ["**/internal/armor/*.go", "**/internal/cache/*.go", "**/internal/fault/*.go", "!$test"]
          allow:
            - $gostd
        accesstoken:
          list-mode: strict
          files: ["**/accesstoken/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/siptrust/siptrust$
            - github.com/siptrust/siptrust/internal/cache
            - github.com/siptrust/siptrust/internal/fault
            - github.com/siptrust/siptrust/internal/syntax
            - github.com/go-jose/go-jose/v4
        crlfetch:
          list-mode: strict
          files: ["**/crlfetch/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/siptrust/siptrust/internal/crl
            - github.com/siptrust/siptrust/internal/fault
        siptrusttest:
          list-mode: strict
          files: ["**/siptrusttest/*.go", "**/internal/testbed/testpki/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/siptrust/siptrust/internal/testbed/testpki
          deny:
            - pkg: testing
              desc: a program may import siptrusttest
        # The rooms of sipgotrust. None may import the package that has the Agent.
        recent:
          list-mode: strict
          files: ["**/sipgotrust/internal/recent/*.go", "!$test"]
          allow:
            - $gostd
        route:
          list-mode: strict
          files: ["**/sipgotrust/internal/route/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/emiago/sipgo/sip
            - github.com/siptrust/siptrust$
            - github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent
        deciders:
          list-mode: strict
          files: ["**/sipgotrust/internal/dialog/*.go", "**/sipgotrust/internal/failover/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/emiago/sipgo/sip
            - github.com/siptrust/siptrust$
            - github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent
            - github.com/siptrust/siptrust/adapters/sipgotrust/internal/route
        pure:
          files: ["**/sipgotrust/internal/route/*.go", "**/sipgotrust/internal/dialog/*.go", "**/sipgotrust/internal/failover/*.go", "!$test"]
          deny:
            - pkg: net$
              desc: a pure room has no socket
            - pkg: crypto/tls
              desc: a pure room has no socket
        login:
          list-mode: strict
          files: ["**/sipgotrust/internal/login/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/emiago/sipgo/sip
            - github.com/siptrust/siptrust$
            - github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent
            - github.com/siptrust/siptrust/adapters/sipgotrust/internal/route
            - golang.org/x/oauth2$
        conns:
          list-mode: strict
          files: ["**/sipgotrust/internal/conns/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/siptrust/siptrust$
            - github.com/siptrust/siptrust/adapters/internal/errno
            - golang.org/x/sys/unix
        bridge:
          list-mode: strict
          files: ["**/sipgotrust/internal/bridge/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/emiago/sipgo
            - github.com/gobwas/ws
            - github.com/siptrust/siptrust$
            - github.com/siptrust/siptrust/adapters/internal/errno
            - github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns
            - github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent
            - github.com/siptrust/siptrust/adapters/sipgotrust/internal/route
        send:
          list-mode: strict
          files: ["**/sipgotrust/internal/send/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/emiago/sipgo/sip
            - github.com/siptrust/siptrust$
            - github.com/siptrust/siptrust/adapters/sipgotrust/internal/
        wsclient:
          list-mode: strict
          files: ["**/sipgotrust/internal/wsclient/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/emiago/sipgo/sip
            - github.com/gobwas/ws
            - github.com/siptrust/siptrust$
        # A program may join the adapters to any later root, so only its API will do.
        adapters:
          files: ["**/adapters/**/*.go", "!$test"]
          deny:
            - pkg: github.com/siptrust/siptrust/internal
    errcheck:
      # Nothing is buffered behind these, so a failed Close loses nothing.
      exclude-functions:
        - (io.Closer).Close
        - (net.Conn).Close
        - (net.Listener).Close
        - (net.PacketConn).Close
        - (*net.TCPListener).Close
        - (*crypto/tls.Conn).Close
        - (*os.File).Close
        - (*github.com/siptrust/siptrust/adapters/sipgotrust.Agent).Close
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # Tests make up tokens, read their own files, start their own peers, seed
      # their random numbers, and play the careless end of a connection.
      - path: _test\.go
        linters: [gosec]
        text: "^G(101|115|204|304|402|404|703|705|710):"
      # Users copy this file, in which the hook verifies the chain.
      - path: plainsipgo/stack\.go
        linters: [gosec]
        text: "^G402:"

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
