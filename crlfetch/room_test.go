package crlfetch_test

import (
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/crlfetch"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// roomForFour holds four CRLs, since each counts as 256 KiB at least.
const roomForFour = 1 << 20

// shards returns certificates that each name a CRL of their own.
func shards(s *site, count int) (leaves []*testpki.Cert) {
	for i := range count {
		leaves = append(leaves, leafOf(s.ca, fmt.Sprint("http://crl.example/", i)))
	}
	return leaves
}

func TestFullFetcherDropsTheCopyUsedLongestAgo(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		config := crlfetch.Config{Dir: t.TempDir(), MaxBytes: roomForFour}
		f, leaves := s.fetcher(t, config), shards(s, 5)
		for _, i := range []int{0, 1, 2, 3, 0, 4} {
			requireGood(t, f, leaves[i])
			pass(time.Minute)
		}
		require.Len(t, s.visited(), 5)
		assert.Len(t, filesIn(config.Dir), 4)

		pass(time.Hour)
		assert.ElementsMatch(t, []string{"http://crl.example/0", "http://crl.example/2", "http://crl.example/3", "http://crl.example/4"},
			s.visitedURLs()[5:], "the dropped one is refreshed no more")

		s.handle(down)
		for _, i := range []int{0, 2, 3, 4} {
			requireGood(t, f, leaves[i])
		}
		requireUnknown(t, f, leaves[1])
	})
}

// paddedCRL returns a CRL of exactly size bytes.
func paddedCRL(s *site, number int64, size int) []byte {
	for padding := size - 300; ; {
		file := s.ca.EditedCRL(func(l *x509.RevocationList) {
			extension := unknownCritical
			extension.Critical, extension.Value = false, testpki.Must(asn1.Marshal(make([]byte, padding)))
			extended(number, extension)(l)
		})
		if len(file) == size {
			return file
		}
		padding += size - len(file) // the length of a signature varies
	}
}

func TestCRLMayBeAQuarterOfMaxBytes(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		const quarter = 512 << 10
		config := crlfetch.Config{MaxBytes: 4 * quarter}
		s.publish(paddedCRL(s, 1, quarter))
		requireGood(t, s.fetcher(t, config), s.leaf())
		s.publish(paddedCRL(s, 1, quarter+1))
		requireUnknown(t, s.fetcher(t, config), s.leaf(), "MaxBytes")
	})
}

func TestLargeCRLsCountByTheirSize(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		config := crlfetch.Config{Dir: t.TempDir(), MaxBytes: 2 * roomForFour}
		f := s.fetcher(t, config)
		for _, leaf := range shards(s, 8) {
			requireGood(t, f, leaf)
			pass(time.Minute)
		}
		require.Len(t, filesIn(config.Dir), 8)

		s.publish(paddedCRL(s, 2, 500<<10))
		pass(time.Hour)
		assert.Len(t, filesIn(config.Dir), 4)
	})
}

// CAs retire their URLs, so each run leaves files that no later one asks for.
func TestFolderStaysBoundedOverRestarts(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		config := crlfetch.Config{Dir: t.TempDir(), MaxBytes: roomForFour}
		for _, leaf := range shards(s, 12) {
			f := s.fetcher(t, config)
			requireGood(t, f, leaf)
			require.NoError(t, f.Close())
		}
		assert.Len(t, filesIn(config.Dir), 4)
	})
}

func TestHowManySmallCRLsFit(t *testing.T) {
	for _, tt := range []struct {
		name           string
		maxBytes, want int
	}{
		{"one in the least MaxBytes", 256 << 10, 1},
		{"1,024 by default", 0, 1024},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				f, leaves := s.fetcher(t, crlfetch.Config{MaxBytes: tt.maxBytes}), shards(s, tt.want+1)
				for _, leaf := range leaves {
					requireGood(t, f, leaf)
				}
				s.handle(down)
				requireGood(t, f, leaves[1])
				requireUnknown(t, f, leaves[0])
			})
		})
	}
}

func TestFirstFetchCountsAsAUse(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		f, leaves := s.fetcher(t, crlfetch.Config{MaxBytes: roomForFour}), shards(s, 5)
		for _, i := range []int{0, 0, 1, 2, 3, 4} {
			requireGood(t, f, leaves[i])
		}
		s.handle(down)
		requireUnknown(t, f, leaves[0])
	})
}

func TestCopyThatGrowsDropsAnother(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		f, leaves := s.fetcher(t, crlfetch.Config{MaxBytes: 2 * roomForFour}), shards(s, 8)
		for _, leaf := range leaves {
			requireGood(t, f, leaf)
			pass(time.Minute)
		}
		s.publish(paddedCRL(s, 2, 300<<10))
		pass(time.Hour - 8*time.Minute) // until the first is refreshed

		s.handle(down)
		requireGood(t, f, leaves[0])
		requireUnknown(t, f, leaves[1])
	})
}

// fullFolder has a copy for each leaf, written in their order, and no room for more.
func fullFolder(t *testing.T, s *site, maxBytes int) (crlfetch.Config, []*testpki.Cert) {
	config, leaves := crlfetch.Config{Dir: t.TempDir(), MaxBytes: maxBytes}, shards(s, 4)
	f := s.fetcher(t, config)
	var dated []string
	for _, leaf := range leaves {
		requireGood(t, f, leaf)
		pass(time.Minute)
		// The file system does not follow a bubble's clock.
		for _, path := range filesIn(config.Dir) {
			if !slices.Contains(dated, path) {
				require.NoError(t, os.Chtimes(path, time.Time{}, time.Now()))
				dated = append(dated, path)
			}
		}
	}
	require.NoError(t, f.Close())
	return config, leaves
}

func TestFullFolderServesWholeAfterARestart(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		config, leaves := fullFolder(t, s, roomForFour)
		s.handle(down)
		f := s.fetcher(t, config)
		for _, leaf := range slices.Backward(leaves) {
			requireGood(t, f, leaf)
		}
		assert.Len(t, filesIn(config.Dir), 4)
	})
}

func TestOldestFileMakesRoomAfterARestart(t *testing.T) {
	for name, size := range map[string]int{"small files": 1 << 10, "large files": 500 << 10} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				s.publish(paddedCRL(s, 1, size))
				config, leaves := fullFolder(t, s, max(roomForFour, 4*size))
				f := s.fetcher(t, config)
				requireGood(t, f, s.leaf())
				require.Len(t, filesIn(config.Dir), 4)

				s.handle(down)
				for _, leaf := range leaves[1:] {
					requireGood(t, f, leaf)
				}
			})
		})
	}
}
