import 'reflect-metadata'
import { Expose, Type } from 'class-transformer'

export class Leg {
  @Expose()
  km!: number
}

export class Trip {
  @Expose({ name: 'started_at' })
  start!: Date

  @Expose()
  @Type(() => Leg)
  legs!: Leg[]

  summary(): string {
    return `${this.start.getUTCFullYear()}: ${this.legs.reduce((sum, leg) => sum + leg.km, 0)} km`
  }
}
