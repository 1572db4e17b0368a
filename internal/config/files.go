package config

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/lispms/lispms/internal/textfile"
	"github.com/lispms/lispms/server"
)

const maxPEMSize = 4 << 20

func filePath(to *string) setter {
	return func(v value) {
		scalar(to, func(path string) (string, error) {
			switch rest, atHome := strings.CutPrefix(path, "~/"); {
			case strings.Contains(path, "-----BEGIN"):
				return "", errors.New("want the path of a PEM file, not its contents")
			case atHome:
				home, err := os.UserHomeDir()
				return filepath.Join(home, rest), err
			case filepath.IsAbs(path):
				return filepath.Clean(path), nil
			}
			return filepath.Join(v.d.dir, path), nil
		})(v)
	}
}

// withSecret adds the three ways of giving a secret: NAME, NAME-file and NAME-env.
func withSecret(name string, to *server.Secret, known fields) fields {
	given := false
	source := func(read func(value) string) setter {
		return func(v value) {
			if given {
				v.failf("give only one of %s, %[1]s-file and %[1]s-env", name)
				return
			}
			given = true
			if *to = server.Secret(read(v)); *to == "" {
				*to = "unread" // The fault is reported, and Validate need not miss the secret too.
			}
		}
	}
	known[name], known[name+"-file"], known[name+"-env"] = source(literalSecret), source(fileSecret), source(envSecret)
	return known
}

func literalSecret(v value) string {
	secret, ok := v.verbatim()
	if v.node.Style&(yaml.LiteralStyle|yaml.FoldedStyle) != 0 {
		secret = strings.TrimRight(secret, "\n")
	}
	if ok && secret == "" {
		v.failf("has no value")
	}
	return secret
}

func fileSecret(v value) string {
	var path string
	if filePath(&path)(v); path == "" {
		return ""
	}
	secret, err := textfile.ReadSecret(path)
	if err != nil {
		v.failf("%v", err)
	}
	v.d.budget = max(0, v.d.budget-len(secret)/64)
	return secret
}

func envSecret(v value) string {
	name, ok := v.text()
	secret := os.Getenv(name)
	if ok && secret == "" {
		v.failf("the environment variable %q is unset or empty", name)
	}
	return secret
}

// withKeyPair reads a mapping that has certificate and key beside the known
// keys, and tries the pair, so that `check` finds what would stop the server.
func withKeyPair(certificate, key *string, known fields) setter {
	known["certificate"], known["key"] = filePath(certificate), filePath(key)
	return func(v value) {
		if v.mapping(known); *certificate == "" || *key == "" {
			return
		}
		lineOf := func(name string) int { return v.d.lines[childPath(v.path, name)] }
		certificatePEM, certificateErr := textfile.Read(*certificate, maxPEMSize)
		if certificateErr != nil {
			v.faultAt(lineOf("certificate"), "certificate: %v", certificateErr)
		}
		keyPEM, keyErr := textfile.Read(*key, maxPEMSize)
		if keyErr != nil {
			v.faultAt(lineOf("key"), "key: %v", keyErr)
		}
		if certificateErr == nil && keyErr == nil {
			if _, err := tls.X509KeyPair([]byte(certificatePEM), []byte(keyPEM)); err != nil {
				v.faultAt(lineOf("certificate"), "%s and %s: %v", *certificate, *key, err)
			}
		}
	}
}

func authority(to *string) setter {
	return func(v value) {
		if filePath(to)(v); *to == "" {
			return
		}
		if text, err := textfile.Read(*to, maxPEMSize); err != nil {
			v.failf("%v", err)
		} else if !x509.NewCertPool().AppendCertsFromPEM([]byte(text)) {
			v.failf("%s holds no PEM certificate", *to)
		}
	}
}

func stateDir(to *string) setter {
	return func(v value) {
		if on, ok := v.onOff(); on || isEmpty(v.node) {
			v.failf("want a folder or off; without the key, state goes to the user's state folder")
		} else if !ok {
			filePath(to)(v)
		}
	}
}

// defaultStateDir names a folder after the first UDP address, which no two
// running servers can share. A port that changes at each start gets none.
func defaultStateDir(udp []string) (string, error) {
	if len(udp) == 0 {
		return "", nil
	}
	host, portText, _ := net.SplitHostPort(udp[0])
	port, _ := strconv.ParseUint(portText, 10, 16)
	if port == 0 {
		return "", nil
	}
	if host == "" {
		host = "any"
	}
	base, err := userStateDir()
	return filepath.Join(base, fmt.Sprintf("%s_%d", strings.NewReplacer(":", "-", "/", "-").Replace(host), port)), err
}

func userStateDir() (string, error) {
	if dirs := filepath.SplitList(os.Getenv("STATE_DIRECTORY")); len(dirs) > 0 {
		return dirs[0], nil
	}
	if dir := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "lispms"), nil
	}
	home, err := os.UserHomeDir()
	if err != nil {
		var account *user.User
		if account, err = user.Current(); err != nil {
			return "", errors.New("this user has no home folder")
		}
		home = account.HomeDir
	}
	return filepath.Join(home, ".local", "state", "lispms"), nil
}
