package admin

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"
)

const defaultPort = "4380"

// Client calls one server's API. It uses no proxy and follows no redirect, so
// the token goes nowhere else.
type Client struct {
	base      url.URL
	token     string
	transport *http.Transport
}

// NewClient takes a host, a host with a port, or an http or https URL. With
// roots, which replace the system's, a bare host means https.
func NewClient(address, token string, roots *x509.CertPool) (*Client, error) {
	if addr, err := netip.ParseAddr(address); err == nil {
		address = net.JoinHostPort(strings.ReplaceAll(addr.String(), "%", "%25"), defaultPort)
	}
	switch {
	case strings.Contains(address, "://"):
	case roots != nil:
		address = "https://" + address
	default:
		address = "http://" + address
	}
	base, err := url.Parse(address)
	if err != nil || base.Host == "" || base.User != nil || base.Scheme != "http" && base.Scheme != "https" {
		return nil, errors.New("want an address such as 127.0.0.1, 127.0.0.1:4380 or https://ms.example.com:4380")
	}
	host, port := base.Hostname(), base.Port()
	if host == "" {
		host = "127.0.0.1"
	}
	if port == "" {
		port = defaultPort
	}
	base.Host = net.JoinHostPort(host, port)
	return &Client{*base, token, &http.Transport{
		DialContext:           (&net.Dialer{Timeout: readTimeout}).DialContext,
		TLSClientConfig:       &tls.Config{RootCAs: roots},
		TLSHandshakeTimeout:   readTimeout,
		ResponseHeaderTimeout: 2 * time.Minute,
	}}, nil
}

// Close ends the connections that are kept for another call.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// send returns the body of a success. A refusal is an *Error.
func (c *Client) send(ctx context.Context, method, name string, parameters url.Values) (io.ReadCloser, error) {
	target := c.base.JoinPath(apiPrefix, name)
	target.RawQuery = parameters.Encode()
	request, err := http.NewRequestWithContext(ctx, method, target.String(), nil)
	if err != nil {
		return nil, err
	}
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := c.transport.RoundTrip(request)
	if err != nil {
		return nil, fmt.Errorf("no answer from the admin interface at %s: %w", &c.base, err)
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(io.LimitReader(response.Body, 1<<20))
	if failure := (&Error{Status: response.StatusCode}); json.Unmarshal(body, failure) == nil && failure.Message != "" {
		return nil, failure
	}
	return nil, fmt.Errorf("%s answered %s: %.100s", &c.base, response.Status, strings.TrimSpace(string(body)))
}

// Call returns the answer of the operation /api/v1/NAME.
func Call[T any](ctx context.Context, c *Client, method, name string, parameters url.Values) (answer T, _ error) {
	body, err := c.send(ctx, method, name, parameters)
	if err != nil {
		return answer, err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(&answer); err != nil {
		return answer, fmt.Errorf("reading the answer of %s: %w", &c.base, err)
	}
	return answer, nil
}

// Pages passes on the pages of a listing, up to limit items or, for 0, all.
func Pages[T any](ctx context.Context, c *Client, name string, filters url.Values, limit int, each func(Listing[T]) error) error {
	parameters := url.Values{}
	for key, values := range filters {
		parameters[key] = values
	}
	for seen := 0; ; {
		size := MaxLimit
		if limit > 0 {
			size = min(size, limit-seen)
		}
		parameters.Set("limit", strconv.Itoa(size))
		page, err := Call[Listing[T]](ctx, c, http.MethodGet, name, parameters)
		if err == nil {
			err = each(page)
		}
		if seen += len(page.Items); err != nil || page.Next == "" || limit > 0 && seen >= limit {
			return err
		}
		parameters.Set("cursor", page.Next)
	}
}

// Follow passes on events and gaps until ctx ends, when it returns nil.
func (c *Client) Follow(ctx context.Context, parameters url.Values, event func(Event) error, gap func(Gap)) error {
	body, err := c.send(ctx, http.MethodGet, "events", parameters)
	if err == nil {
		defer body.Close()
		err = readEvents(body, event, gap)
	}
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func readEvents(stream io.Reader, event func(Event) error, gap func(Gap)) error {
	lines := bufio.NewReader(stream)
	for kind := ""; ; {
		line, err := lines.ReadString('\n')
		if err != nil {
			return fmt.Errorf("the server has ended the stream of events: %w", err)
		}
		switch field, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ": "); {
		case field == "":
			kind = ""
		case field == "event":
			kind = value
		case field == "data" && kind == "gap":
			var g Gap
			if err = json.Unmarshal([]byte(value), &g); err == nil {
				gap(g)
			}
		case field == "data" && kind == "":
			var e Event
			if err = json.Unmarshal([]byte(value), &e); err == nil {
				err = event(e)
			}
		}
		if err != nil {
			return err
		}
	}
}
