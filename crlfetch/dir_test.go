package crlfetch_test

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/pem"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/crlfetch"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func filesIn(dir string) (paths []string) {
	for _, entry := range testpki.Must(os.ReadDir(dir)) {
		paths = append(paths, filepath.Join(dir, entry.Name()))
	}
	return paths
}

// stored returns a folder in which a Fetcher has left the site's CRL, and that file.
func stored(t *testing.T, s *site) (config crlfetch.Config, path string) {
	t.Helper()
	config.Dir = t.TempDir()
	f := s.fetcher(t, config)
	requireGood(t, f, s.leaf())
	require.NoError(t, f.Close())
	require.Len(t, filesIn(config.Dir), 1)
	return config, filesIn(config.Dir)[0]
}

func TestFileIsOneCRLInDER(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		der := s.crl(1)
		s.publish(pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: der}))
		_, path := stored(t, s)
		assert.Equal(t, der, testpki.Must(os.ReadFile(path)))
	})
}

func TestFileIsReplacedAndNeverRewritten(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		first, second := s.crl(1), s.crl(2)
		s.publish(first)
		config, path := stored(t, s)
		link := filepath.Join(t.TempDir(), "link") // which sees what a reader of the old file sees
		require.NoError(t, os.Link(path, link))

		s.publish(second)
		requireGood(t, s.fetcher(t, config), s.leaf())
		pass(time.Hour)
		assert.Equal(t, []string{path}, filesIn(config.Dir))
		assert.Equal(t, second, testpki.Must(os.ReadFile(path)))
		assert.Equal(t, first, testpki.Must(os.ReadFile(link)))
	})
}

func TestStoredCopyServesWithoutAWaitAndIsRefreshed(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		config, _ := stored(t, s)
		leaf := s.leaf()
		s.handle(after(30*time.Second, serving(s.crl(2, leaf))))
		f := s.fetcher(t, config)
		assert.Zero(t, timed(func() { requireGood(t, f, leaf) }))
		pass(time.Hour + time.Minute)
		requireRevoked(t, f, leaf)
	})
}

func TestStoredCopyIsNotRolledBack(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		revoked := s.leaf()
		s.publish(s.crl(5, revoked))
		config, _ := stored(t, s)
		s.publish(s.crl(4))
		f := s.fetcher(t, config)
		requireRevoked(t, f, revoked)
		pass(2 * time.Hour)
		requireRevoked(t, f, revoked)
	})
}

// This lays out a folder as docs/guarantees.md describes it. Every release must read that.
func TestFolderOfTheFirstFormatIsRead(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		good, revoked := s.leaf(), s.leaf()
		hash := sha256.Sum256(slices.Concat(s.ca.RawSubject, s.ca.RawSubjectPublicKeyInfo, []byte(s.url)))
		dir := t.TempDir()
		require.NoError(t, os.WriteFile(filepath.Join(dir, hex.EncodeToString(hash[:])+".crl"), s.crl(1, revoked), 0o600))
		s.handle(down)

		f := s.fetcher(t, crlfetch.Config{Dir: dir})

		requireGood(t, f, good)
		requireRevoked(t, f, revoked)
	})
}

func TestStaleCopyGivesWayToACAThatCountsAnew(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		leaf := s.leaf()
		signedBefore := s.ca.EditedCRL(lasting(1, -day, 90*day))
		s.publish(s.ca.EditedCRL(lasting(50, 0, day)))
		f := s.fetcher(t, crlfetch.Config{})
		requireGood(t, f, leaf)

		s.publish(signedBefore)
		pass(2 * day)
		requireUnknown(t, f, leaf, "not newer")

		s.publish(s.crl(1, leaf))
		pass(time.Hour)
		requireRevoked(t, f, leaf)
	})
}

func TestRestartWithAStaleCopy(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		good, revoked := s.leaf(), s.leaf()
		s.publish(s.crl(1, revoked))
		config, _ := stored(t, s)
		pass(31 * day)

		s.handle(down)
		f := s.fetcher(t, config)
		requireRevoked(t, f, revoked)
		requireUnknown(t, f, good, "stale")
		require.NoError(t, f.Close())

		s.handle(after(time.Second, serving(s.crl(2))))
		requireGood(t, s.fetcher(t, config), good)
	})
}

func TestSpoiltFileIsFetchedAnew(t *testing.T) {
	for name, spoil := range map[string]func(file []byte) []byte{
		"empty":     func([]byte) []byte { return nil },
		"cut short": func(file []byte) []byte { return file[:len(file)/2] },
		"a flipped bit": func(file []byte) []byte {
			file[len(file)-1] ^= 1
			return file
		},
		"by another key": func([]byte) []byte { return testpki.NewRoot("CA").EditedCRL(lasting(9, 0, day)) },
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				file := s.crl(1)
				s.publish(file)
				config, path := stored(t, s)
				require.NoError(t, os.WriteFile(path, spoil(testpki.Must(os.ReadFile(path))), 0o600))

				s.handle(down)
				f := s.fetcher(t, config)
				requireUnknown(t, f, s.leaf())
				require.NoError(t, f.Close())

				s.publish(file)
				f = s.fetcher(t, config)
				requireGood(t, f, s.leaf())
				require.NoError(t, f.Close())
				assert.Equal(t, file, testpki.Must(os.ReadFile(path)))
			})
		})
	}
}

func TestCopyServesThoughItCannotBeStored(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		config, path := stored(t, s)
		require.NoError(t, os.Remove(path))
		require.NoError(t, os.Mkdir(path, 0o700)) // which no file can replace

		requireGood(t, s.fetcher(t, config), s.leaf())
		pass(time.Minute)
		reports := s.reported()
		assert.ErrorContains(t, reports[len(reports)-1].err, "saved")
		assert.Equal(t, []string{path}, filesIn(config.Dir), "no partial file is left")
		assert.Len(t, s.visited(), 2, "the server is not at fault, so it is not asked again early")
	})
}

func TestStoredCopyIsDownloadedOnceMoreForItsETag(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		file := s.crl(1)
		s.publish(file)
		config, _ := stored(t, s)
		requireGood(t, s.fetcher(t, config), s.leaf())
		pass(time.Hour)
		visits := s.visited()
		assert.Equal(t, etagOf(file), visits[len(visits)-1].ifNoneMatch)
	})
}

func TestCloseDuringARefreshKeepsTheFile(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		config, path := stored(t, s)
		s.handle(silent)
		f := s.fetcher(t, config)
		requireGood(t, f, s.leaf())
		pass(time.Second)
		require.NoError(t, f.Close())
		assert.FileExists(t, path)
	})
}

func TestPartialFileIsRemovedOnceItIsSurelyAbandoned(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		config, path := stored(t, s)
		crashed, beingWritten := path+".1.tmp", path+".2.tmp"
		for partial, age := range map[string]time.Duration{crashed: 2 * time.Hour, beingWritten: time.Minute} {
			require.NoError(t, os.WriteFile(partial, nil, 0o600))
			require.NoError(t, os.Chtimes(partial, time.Time{}, time.Now().Add(-age)))
		}
		s.fetcher(t, config)
		assert.Equal(t, []string{path, beingWritten}, filesIn(config.Dir))
	})
}

func TestOthersFilesAreLeftAlone(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		dir := t.TempDir()
		others := map[string][]byte{"ca.crl": s.crl(1), "notes.txt": []byte("ours"), "upload.tmp": nil, "big.crl": make([]byte, roomForFour)}
		for name, content := range others {
			require.NoError(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
		}
		folder := filepath.Join(dir, strings.Repeat("0", 64)+".crl") // named like a copy
		require.NoError(t, os.Mkdir(folder, 0o700))
		for range 2 {
			f := s.fetcher(t, crlfetch.Config{Dir: dir, MaxBytes: roomForFour})
			for _, leaf := range shards(s, 6) {
				requireGood(t, f, leaf)
				pass(time.Minute)
			}
			require.NoError(t, f.Close())
		}
		for name, content := range others {
			assert.Len(t, testpki.Must(os.ReadFile(filepath.Join(dir, name))), len(content), name)
		}
		assert.DirExists(t, folder)
		assert.Len(t, filesIn(dir), len(others)+1+4)
	})
}

// A CRL may not change for a week, and a restart in that time needs the file.
func TestCopyIsStoredOnceTheFolderWorksAgain(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		dir := filepath.Join(t.TempDir(), "crls")
		f := s.fetcher(t, crlfetch.Config{Dir: dir})
		require.NoError(t, os.Remove(dir))
		require.NoError(t, os.WriteFile(dir, nil, 0o600)) // in the folder's way
		requireGood(t, f, s.leaf())

		require.NoError(t, os.Remove(dir))
		pass(time.Hour)
		assert.Len(t, filesIn(dir), 1)
	})
}

func TestFolderThatIsEmptiedIsFilledAgain(t *testing.T) {
	for name, empty := range map[string]func(path string) error{
		"the file goes":   os.Remove,
		"the folder goes": func(path string) error { return os.RemoveAll(filepath.Dir(path)) },
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				config, path := stored(t, s)
				file := testpki.Must(os.ReadFile(path))
				requireGood(t, s.fetcher(t, config), s.leaf())
				pass(time.Minute)

				require.NoError(t, empty(path))
				pass(time.Hour)
				require.FileExists(t, path)
				assert.Equal(t, file, testpki.Must(os.ReadFile(path)))
			})
		})
	}
}
