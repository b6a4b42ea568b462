!> Where an unknown has no effect to first order, as on a kink, a plateau or an inflection, the derivatives cannot tell
!> whether there is a way down. These are the starts from which a further solve can.
module dynowrap_shooting_flat_points
   use dynowrap_kinds, only: wp, is_finite
   use dynowrap_shooting_attempt, only: attempt_t
   use dynowrap_shooting_mesh, only: duration_of
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: find_flats

   real(wp), parameter :: no_effect = 1.0e-7_wp  !! On the states, in their sizes, if kept up over the horizon.
   real(wp), parameter :: unmoved = 1.0e-7_wp    !! Of its size, from its guess.
   real(wp), parameter :: nudge = 0.1_wp         !! Of its size: near enough for a true minimum to draw it back.
   !> The barrier centres an unknown on a plateau, so the edge may be anywhere. This share of the way to a bound is
   !> tried.
   real(wp), parameter :: far = 0.9_wp

   !> Changes to a table, which have no columns if nothing is flat.
   type, public :: flats_t
      real(wp), allocatable :: up(:, :), down(:, :)
   end type flats_t
contains
   !> For a converged attempt, whose program has the derivatives at its iterate. `table` is its w at the grid points.
   pure type(flats_t) function find_flats(self, program, table, guess, is_cold) result(flats)
      type(attempt_t), intent(in) :: self
      type(transcription_t), intent(in) :: program
      real(wp), intent(in) :: table(:, :), guess(:, :)
      logical, intent(in) :: is_cold  !! If not, the guess was an earlier solution, which need not move.
      real(wp) :: sizes(program%n), room(2)
      logical :: idle(program%n, size(table, 2) - 1), stuck(program%n)
      integer :: i, j, last

      allocate (flats%up(0, 0), flats%down(0, 0))
      associate (scales => self%optimiser%problem%scales, intervals => size(idle, 2))
         if (scales%costless) return
         sizes = max(scales%w, scales%first_w)
         idle = moves_no_state(program, program%grid_of_table(table), sizes, scales%w)
         stuck = .false.
         if (is_cold) stuck = maxval(abs(table(:, :intervals) - guess(:, :intervals)), 2) <= unmoved*sizes
      end associate
      do i = program%n_states + 1, program%n
         if (i == program%length_entry .or. program%lower(i, 1) == program%upper(i, 1)) cycle
         do j = 1, merge(1, size(idle, 2), i <= program%n_lasting)
            if (.not. (idle(i, j) .or. stuck(i))) cycle
            if (size(flats%up) == 0) flats = flats_t(0*table, 0*table)
            room = [program%upper(i, j) - table(i, j), table(i, j) - program%lower(i, j)]
            room = merge(far*room, min(far*room, nudge*sizes(i)), idle(i, j) .and. is_finite(room))
            last = merge(size(table, 2), j, i <= program%n_lasting)
            flats%up(i, j:last) = room(1)
            flats%down(i, j:last) = -room(2)
         end do
      end do
   end function find_flats

   !> By entry and interval, for the entries that the rates read. A parameter counts over the whole horizon.
   pure function moves_no_state(program, grid, sizes, state_sizes) result(idle)
      type(transcription_t), intent(in) :: program
      real(wp), intent(in) :: grid(:), sizes(:), state_sizes(:)
      logical :: idle(program%n, size(grid) - 1)
      integer :: i, k

      idle = .false.
      associate (n => program%steps%shape%n_ode, rates => program%steps%model)
         do i = program%n_states + 1, program%n
            if (.not. any(rates%columns == i .and. rates%rows <= n)) cycle
            idle(i, :) = .true.
            do k = 1, program%nodes - 1
               if (.not. idle(i, program%mesh(k)%interval)) cycle
               if (any(abs(program%derivatives(i, :n, k))*sizes(i)*(grid(size(grid)) - grid(1)) &
                       > no_effect*state_sizes(:n)*abs(duration_of(program%mesh(k), grid)))) then
                  idle(i, program%mesh(k)%interval) = .false.
               end if
            end do
            if (i <= program%n_lasting) idle(i, :) = all(idle(i, :))
         end do
      end associate
   end function moves_no_state
end module dynowrap_shooting_flat_points
