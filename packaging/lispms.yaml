# The configuration of lispms.service. /usr/share/doc/lispms/configuration.md
# lists every key. After an edit: systemctl reload lispms

state:
  dir: /var/lib/lispms

sites:
  - name: campus
    keys:
      # Made at random when the package was installed. Give it to your ETRs, or
      # put their key in the file.
      - {id: 0, secret-file: campus.key}
    prefixes:
      # Replace this with your own EID prefixes.
      - {prefix: 10.0.0.0/8, more-specifics: true}
