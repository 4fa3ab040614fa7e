# A dashboard for the meters of `flowmeter2mqtt demo`, with built-in cards only.
# Paste it into the raw configuration editor of a new dashboard. The bars need the history import.
title: Waterworks
views:
  - title: Waterworks
    path: waterworks
    type: sections
    max_columns: 3
    sections:
      - type: grid
        cards:
          - type: heading
            heading: Flow
            icon: mdi:waves-arrow-right
          - type: gauge
            entity: sensor.flowmeter2mqtt_demo_well_1_flow
            name: Well
            max: 40
            grid_options: { columns: 6, rows: 2 }
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_well_2_flow
            name: Tower
            color: blue
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_heating_1_flow
            name: Heating out
            color: blue
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_heating_2_flow
            name: Heating return
            color: blue
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_pumps_1_flow
            name: Pump house
            color: blue
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_storm_1_flow
            name: Storm drain
            color: blue
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_sewer_1_flow
            name: Sewer outfall
            color: blue

      - type: grid
        cards:
          - type: heading
            heading: Volume
            icon: mdi:counter
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_well_1_volume
            name: Well
            color: teal
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_well_2_volume
            name: Tower
            color: teal
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_heating_1_volume
            name: Heating out
            color: teal
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_heating_2_volume
            name: Heating return
            color: teal
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_pumps_1_volume
            name: Pump house
            color: teal
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_storm_1_volume
            name: Storm drain
            color: teal
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_sewer_1_volume
            name: Sewer outfall
            color: teal
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_reservoir_1_stored_volume
            name: In the reservoir
            color: teal

      - type: grid
        cards:
          - type: heading
            heading: Level
            icon: mdi:waves-arrow-up
          - type: gauge
            entity: sensor.flowmeter2mqtt_demo_reservoir_1_level
            name: Reservoir
            max: 4
            grid_options: { columns: 6, rows: 3 }
          - type: gauge
            entity: sensor.flowmeter2mqtt_demo_sump_1_level
            name: Sump
            max: 4
            grid_options: { columns: 6, rows: 3 }
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_storm_1_level
            name: Storm drain
            icon: mdi:waves
            color: indigo
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_sewer_1_level
            name: Sewer outfall
            icon: mdi:waves
            color: indigo

      - type: grid
        column_span: 2
        cards:
          - type: heading
            heading: Water by the hour
            icon: mdi:chart-bar
          - type: statistics-graph
            chart_type: bar
            period: hour
            days_to_show: 2
            stat_types: [change]
            grid_options: { columns: full, rows: 5 }
            entities:
              - { entity: "flowmeter2mqtt:flowmeter2mqtt_demo_07fd5040_well_1", name: Well }
              - { entity: "flowmeter2mqtt:flowmeter2mqtt_demo_07fd5040_well_2", name: Tower }

      - type: grid
        cards:
          - type: heading
            heading: Drainage by the hour
            icon: mdi:chart-bar
          - type: statistics-graph
            chart_type: bar
            period: hour
            days_to_show: 1
            stat_types: [change]
            grid_options: { columns: full, rows: 5 }
            entities:
              - { entity: "flowmeter2mqtt:flowmeter2mqtt_demo_07fd5040_sewer_1", name: Sewer outfall }
              - { entity: "flowmeter2mqtt:flowmeter2mqtt_demo_07fd5040_storm_1", name: Storm drain }

      - type: grid
        column_span: 2
        cards:
          - type: heading
            heading: Problems
            icon: mdi:alert-circle-outline
          - type: tile
            entity: binary_sensor.flowmeter2mqtt_demo_well_1_problem
            name: Well
            color: red
          - type: tile
            entity: binary_sensor.flowmeter2mqtt_demo_well_2_problem
            name: Tower
            color: red
          - type: tile
            entity: binary_sensor.flowmeter2mqtt_demo_heating_1_problem
            name: Heating out
            color: red
          - type: tile
            entity: binary_sensor.flowmeter2mqtt_demo_heating_2_problem
            name: Heating return
            color: red
          - type: tile
            entity: binary_sensor.flowmeter2mqtt_demo_storm_1_problem
            name: Storm drain
            color: red
          - type: tile
            entity: binary_sensor.flowmeter2mqtt_demo_sewer_1_problem
            name: Sewer outfall
            color: red
          - type: tile
            entity: binary_sensor.flowmeter2mqtt_demo_reservoir_1_problem
            name: Reservoir
            color: red
          - type: tile
            entity: binary_sensor.flowmeter2mqtt_demo_sump_1_problem
            name: Sump
            color: red

      - type: grid
        cards:
          - type: heading
            heading: The well's meter
            icon: mdi:clock-outline
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_well_clock_drift
            name: Clock drift
          - type: tile
            entity: sensor.flowmeter2mqtt_demo_well_last_command
            name: Last command
            icon: mdi:console-line
          - type: tile
            entity: button.flowmeter2mqtt_demo_well_read
            name: Read now
            icon: mdi:refresh
            hide_state: true
            tap_action: &read
              action: perform-action
              perform_action: button.press
              target: { entity_id: button.flowmeter2mqtt_demo_well_read }
            icon_tap_action: *read
          - type: tile
            entity: button.flowmeter2mqtt_demo_well_set_clock
            name: Set clock
            icon: mdi:clock-edit-outline
            hide_state: true
            tap_action: &set_clock
              action: perform-action
              perform_action: button.press
              target: { entity_id: button.flowmeter2mqtt_demo_well_set_clock }
              confirmation: { text: "Set the meter's clock to the host's time?" }
            icon_tap_action: *set_clock
