/* $no_proxy: the hosts that are reached without the proxy. */
import { BlockList, isIP } from 'node:net';
import type { Endpoint } from './tcp.js';

/**
 * The rules are curl's. `*` alone is every host. Otherwise it is a list of domains, addresses and ranges, and a name
 * is never resolved to see if it is in one. Beyond curl, an entry may start with `*.` or end with a port.
 */
export function isExempt({ host, port }: Endpoint, noProxy: string): boolean {
  if (noProxy.trim() === '*') return true;
  return noProxy.split(/[\s,]+/).some((entry) => {
    const [, bracketed, plain, onlyPort] = /^(?:\[(.*)\]|([^:]*))(?::(\d+))?$/.exec(entry) ?? [];
    if (onlyPort && Number(onlyPort) !== port) return false;
    const pattern = bracketed ?? plain ?? entry;
    return isIP(host) ? isInRange(host, pattern) : isInDomain(host, pattern);
  });
}

function isInDomain(host: string, pattern: string): boolean {
  const domain = pattern.replace(/^\*?\.|\.$/g, '').toLowerCase();
  return domain !== '' && `.${host.replace(/\.$/, '')}`.endsWith(`.${domain}`);
}

function isInRange(address: string, pattern: string): boolean {
  const [, network = '', prefix] = /^([\da-f:.]+)(?:\/(\d+))?$/i.exec(pattern) ?? [];
  if (isIP(network) !== isIP(address)) return false;
  const [family, width] = isIP(address) === 4 ? (['ipv4', 32] as const) : (['ipv6', 128] as const);
  // curl reads /0 as no prefix at all.
  const bits = Number(prefix) || width;
  if (bits > width) return false;
  const range = new BlockList();
  range.addSubnet(network, bits, family);
  return range.check(address, family);
}
