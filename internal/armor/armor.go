// Package armor finds the DER values in a file, as people save them: binary, bare
// base64, PEM in base64, or PEM in any Unicode encoding, with any line ends and text around it.
package armor

import (
	"bytes"
	"cmp"
	"encoding/asn1"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
)

// A Block is one value of a file.
type Block struct {
	Label string // of a PEM block; otherwise empty
	body  []byte
}

// DER decodes the block. The result may share the file's bytes.
func (b Block) DER() ([]byte, error) {
	if b.Label == "" {
		return b.body, nil
	}
	return decodeBase64(b.body)
}

// Split returns the values in a file, and at least one.
func Split(data []byte) ([]Block, error) {
	if isDER(data) {
		return splitDER(data), nil
	}
	if bytes.IndexByte(data, 0) >= 0 { // UTF-16 or UTF-32, in either byte order
		data = slices.DeleteFunc(slices.Clone(data), func(c byte) bool { return c == 0 })
	}
	if blocks, err := splitPEM(data); err != nil || len(blocks) > 0 {
		return blocks, err
	}
	der, err := decodeBase64(data)
	switch {
	case err == nil && len(der) == 0:
		return nil, errors.New("the file is empty")
	case err == nil && isDER(der):
		return splitDER(der), nil
	case err == nil: // a Kubernetes secret has its PEM in base64
		if blocks, err := splitPEM(der); err != nil || len(blocks) > 0 {
			return blocks, err
		}
	}
	return nil, errors.New("the file is neither PEM nor DER")
}

// isDER looks for a SEQUENCE with a long length, or with the tag of an object
// identifier or an integer near its start. No text has any of them.
func isDER(data []byte) bool {
	return len(data) > 1 && data[0] == 0x30 && (0x80 <= data[1] && data[1] <= 0x84 ||
		bytes.ContainsAny(data[:min(len(data), 12)], string([]byte{asn1.TagOID, asn1.TagInteger})))
}

// minValueSize is below that of any certificate, CRL or key. From a smaller value
// on, the file is one Block, or padding would take many times its size in Blocks.
const minValueSize = 32

func splitDER(data []byte) (blocks []Block) {
	for len(bytes.TrimLeft(data, " \t\r\n")) > 0 {
		first, rest := Cut(data)
		if len(first) < minValueSize {
			first, rest = data, nil
		}
		blocks, data = append(blocks, Block{body: first}), rest
	}
	return blocks
}

// Cut splits off the first DER value, or takes everything if there is none.
func Cut(data []byte) (first, rest []byte) {
	var value asn1.RawValue
	rest, err := asn1.Unmarshal(data, &value)
	if err != nil {
		return data, nil
	}
	return value.FullBytes, rest
}

func decodeBase64(text []byte) ([]byte, error) {
	if der, err := base64.StdEncoding.AppendDecode(nil, text); err == nil {
		return der, nil
	}
	for _, escape := range []string{`\r`, `\n`} { // as copied from JSON
		text = bytes.ReplaceAll(text, []byte(escape), nil)
	}
	// Indents and byte order marks go. ReplaceAll has made a copy.
	text = slices.DeleteFunc(text, func(c byte) bool { return c == ' ' || '\t' <= c && c <= '\r' || c >= 0x80 })
	return base64.StdEncoding.AppendDecode(nil, text)
}

var marker = regexp.MustCompile(`^-----(BEGIN|END) ([A-Z0-9 #]{1,40})-----`)

// splitPEM stands in for encoding/pem, which skips a damaged block in silence,
// and misses one that is indented or joined to the last.
func splitPEM(text []byte) (blocks []Block, err error) {
	open := "" // the label of the block that text is in
	for {
		at := nextMarker(text)
		if at < 0 {
			break
		}
		found := marker.FindSubmatch(text[at:min(len(text), at+64)])
		if found == nil {
			return nil, errors.New("a PEM BEGIN or END line is damaged")
		}
		switch begins, label := string(found[1]) == "BEGIN", string(found[2]); {
		case begins && open == "":
			open = label
		case !begins && open == label:
			blocks, open = append(blocks, Block{label, text[:at]}), ""
		default:
			return nil, cutShort(cmp.Or(open, label))
		}
		text = text[at+len(found[0]):]
	}
	if open != "" {
		return nil, cutShort(open)
	}
	return blocks, nil
}

func cutShort(label string) error {
	return fmt.Errorf("a PEM %s block is cut short: its BEGIN or END line is missing", label)
}

// nextMarker is the index of what starts as a BEGIN or END line does, or -1.
func nextMarker(text []byte) int {
	const begin, end = "-----BEGIN ", "-----END "
	for at := 0; ; at++ {
		i := bytes.Index(text[at:], []byte("-----"))
		if i < 0 {
			return -1
		}
		at += i
		rest := text[at:]
		if bytes.HasPrefix(rest, []byte(begin)) || bytes.HasPrefix(rest, []byte(end)) ||
			len(rest) > len("-----") && bytes.HasPrefix([]byte(begin), rest) {
			return at
		}
	}
}
