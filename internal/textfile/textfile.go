// Package textfile reads the files that people write, however their editor or
// spreadsheet saved them, and collects what is wrong in them line by line.
package textfile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

const byteOrderMark = "\ufeff"

// NotUTF8 is the problem of a value for which Garbled holds.
const NotUTF8 = "has a character that is not UTF-8; save the file as UTF-8"

// Read returns the decoded text of a file of at most limit bytes.
func Read(path string, limit int64) (string, error) {
	raw, err := readLimited(path, limit)
	if err == nil {
		raw, err = Decode(raw)
	}
	if inner, ok := errors.AsType[*fs.PathError](err); ok {
		err = inner.Err
	}
	if errors.Is(err, fs.ErrPermission) {
		err = fmt.Errorf("%w; let the user with ID %d read it", err, os.Geteuid())
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return raw, nil
}

func readLimited(path string, limit int64) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	tooLarge := fmt.Errorf("larger than the limit of %d bytes", limit)
	var raw strings.Builder
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
		if info.Size() > limit {
			return "", tooLarge
		}
		raw.Grow(int(info.Size()))
	}
	n, err := io.Copy(&raw, io.LimitReader(file, limit+1))
	if n > limit {
		return "", tooLarge
	}
	return raw.String(), err
}

// Decode turns UTF-8 or UTF-16, with or without a byte-order mark, into UTF-8
// whose lines end in "\n". The bytes of a legacy code page cannot be told
// apart, so they become U+FFFD: harmless in a comment, and see Garbled.
func Decode(raw string) (string, error) {
	text := raw
	if order := utf16Order(raw); order != nil {
		if len(raw)%2 != 0 {
			return "", errors.New("looks like UTF-16 but ends in half a character; save it as UTF-8")
		}
		text = fromUTF16(raw, order)
	}
	if strings.Contains(text, "\x00") || strings.HasPrefix(text, "PK\x03\x04") {
		return "", errors.New("not a text file; save it as plain text or CSV, in UTF-8")
	}
	if !utf8.ValidString(text) {
		text = strings.ToValidUTF8(text, string(utf8.RuneError))
	}
	text = strings.ReplaceAll(text, "\r\r\n", "\n") // Converted twice.
	text = strings.ReplaceAll(text, "\r\n", "\n")
	text = strings.ReplaceAll(text, "\r", "\n")
	text = strings.ReplaceAll(text, "\n"+byteOrderMark, "\n") // Files joined end to end.
	return strings.TrimSuffix(strings.TrimLeft(text, byteOrderMark), "\x1a"), nil
}

// utf16Order goes by the mark, or else by the zero half of a first ASCII letter.
func utf16Order(raw string) binary.ByteOrder {
	switch {
	case len(raw) < 2:
		return nil
	case raw[:2] == "\xff\xfe", raw[0] != 0 && raw[1] == 0:
		return binary.LittleEndian
	case raw[:2] == "\xfe\xff", raw[0] == 0 && raw[1] != 0:
		return binary.BigEndian
	}
	return nil
}

func fromUTF16(raw string, order binary.ByteOrder) string {
	low, high := 0, 1
	if order == binary.BigEndian {
		low, high = 1, 0
	}
	unit := func(i int) rune { return rune(raw[i+low]) | rune(raw[i+high])<<8 }
	var text strings.Builder
	text.Grow(len(raw) / 2)
	for i := 0; i < len(raw); i += 2 {
		r := unit(i)
		if utf16.IsSurrogate(r) && i+2 < len(raw) {
			if pair := utf16.DecodeRune(r, unit(i+2)); pair != utf8.RuneError {
				r, i = pair, i+2
			}
		}
		text.WriteRune(r)
	}
	return text.String()
}

// Garbled reports whether decoded text held bytes that were not UTF-8.
func Garbled(text string) bool { return strings.Contains(text, string(utf8.RuneError)) }

// Trim removes the spaces around a value, invisible ones included.
func Trim(text string) string {
	return strings.TrimFunc(text, func(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' || r == '\ufeff' })
}

// ReadSecret returns the one line of a file, without the spaces around it.
func ReadSecret(path string) (string, error) {
	text, err := Read(path, 64<<10)
	switch text = Trim(text); {
	case err != nil:
		return "", err
	case text == "":
		return "", fmt.Errorf("%s: is empty", path)
	case strings.Contains(text, "\n"):
		return "", fmt.Errorf("%s: has several lines, and a secret is one", path)
	case Garbled(text):
		return "", fmt.Errorf("%s: %s", path, NotUTF8)
	}
	return text, nil
}
