/** In the units that a policy takes, and with no space, so that it is one column of a table. */
export function durationText(ms: number): string {
  const seconds = Math.max(0, Math.round(ms / 1000));
  const [minutes, hours] = [Math.floor(seconds / 60), Math.floor(seconds / 3600)];
  if (seconds < 60) return `${seconds}s`;
  if (minutes < 60) return `${minutes}m${seconds % 60}s`;
  return hours < 48 ? `${hours}h${minutes % 60}m` : `${Math.floor(hours / 24)}d`;
}

export function agoText(at: string | number): string {
  return `${durationText(Date.now() - new Date(at).getTime())} ago`;
}

export function timeLeftText(until: string | number): string {
  return `${durationText(new Date(until).getTime() - Date.now())} left`;
}
