//go:build linux && !386

package transport

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/ishidawataru/sctp"
	"golang.org/x/sys/unix"
)

// Socket options of linux/sctp.h.
const (
	sctpAuthChunk      = 21
	sctpHMACIdent      = 22
	sctpAuthKey        = 23
	sctpAuthActiveKey  = 24
	sctpAuthDeleteKey  = 25
	sctpPeerAuthChunks = 26
	sctpGetAssocStats  = 112
)

// Chunk types.
const (
	chunkData       = 0
	chunkSACK       = 3
	chunkAbort      = 6
	chunkShutdown   = 7
	chunkCookieEcho = 10
	chunkForwardTSN = 192
)

const maxSCTPSecret = 1024

type sctpKeyID struct {
	_  uint32 // The association.
	id uint16
}

// requireSCTPAuth makes key the only one that a peer can sign with.
func requireSCTPAuth(fd int, key SCTPKey) error {
	if key.Secret == "" || len(key.Secret) > maxSCTPSecret {
		return fmt.Errorf("the SCTP-AUTH secret must have 1 to %d bytes", maxSCTPSecret)
	}
	if err := enableSCTPAuth(fd); err != nil {
		return err
	}
	entry := binary.NativeEndian.AppendUint16(make([]byte, 4), key.ID) // struct sctp_authkey
	entry = binary.NativeEndian.AppendUint16(entry, uint16(len(key.Secret)))
	err := errors.Join(
		unix.SetsockoptString(fd, sctp.SOL_SCTP, sctpAuthKey, string(entry)+key.Secret),
		setsockopt(fd, sctp.SOL_SCTP, sctpAuthActiveKey, &sctpKeyID{id: key.ID}),
	)
	if err == nil && key.ID != 0 {
		// Every socket starts with an empty key 0, which anyone could use.
		err = setsockopt(fd, sctp.SOL_SCTP, sctpAuthDeleteKey, &sctpKeyID{id: 0})
	}
	if err != nil {
		return fmt.Errorf("set the SCTP-AUTH key: %w", err)
	}
	return nil
}

func enableSCTPAuth(fd int) error {
	// With COOKIE ECHO among them, a wrong key fails the handshake, rather than
	// yield an association in which data vanishes. The kernel accepts a signed
	// COOKIE ECHO only under the sysctl, so SCTP_AUTH_SUPPORTED would not do.
	for _, chunk := range [...]uint8{chunkData, chunkSACK, chunkAbort, chunkShutdown, chunkCookieEcho, chunkForwardTSN} {
		if err := setsockopt(fd, sctp.SOL_SCTP, sctpAuthChunk, &chunk); err != nil {
			return errors.New(`SCTP-AUTH is off in this kernel: run "sysctl net.sctp.auth_enable=1"`)
		}
	}
	const sha1, sha256 = 1, 3
	hmacs := struct {
		count uint32
		ids   [2]uint16
	}{2, [2]uint16{sha256, sha1}}
	if err := setsockopt(fd, sctp.SOL_SCTP, sctpHMACIdent, &hmacs); err != nil {
		return fmt.Errorf("this kernel lacks HMAC-SHA-256 for SCTP-AUTH: %w", err)
	}
	return nil
}

// verifySCTPAuth refuses a peer that has not asked for signed data. With one that
// does not offer SCTP-AUTH at all, the kernel would carry on without it.
func verifySCTPAuth(fd int) error {
	var asked struct { // struct sctp_authchunks
		association, count uint32
		chunks             [256]uint8
	}
	err := getsockopt(fd, sctp.SOL_SCTP, sctpPeerAuthChunks, &asked)
	if err != nil && !errors.Is(err, unix.EACCES) {
		return errors.New("the peer closed the association at once")
	}
	if !slices.Contains(asked.chunks[:min(asked.count, 256)], chunkData) {
		return errors.New("the peer does not use SCTP-AUTH: give both ends the same key")
	}
	return nil
}
