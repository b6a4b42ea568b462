!> The places from which attempts start, from the user's guess to ones that owe it little.
module dynowrap_shooting_starts
   use dynowrap_kinds, only: wp
   use dynowrap_straight_line, only: bow, draw_lines
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: bound_sizes, make_start, push_inside

   !> In the order of trying. From `from_anywhere` on, each number gives another scattered start.
   integer, parameter, public :: from_earlier_solve = 1, from_given_states = 2, from_course = 3, from_simulation = 4, &
                                 from_straight_lines = 5, from_shorter_horizon = 6, from_longer_horizon = 7, &
                                 from_held_states = 8, from_moved_guess = 9, from_other_magnitudes = 10, &
                                 from_anywhere = 11, last_source = 40

   real(wp), parameter, public :: cold_push = 1.0e-2_wp  !! Off a bound: Waechter and Biegler's kappa_1 and kappa_2.
   real(wp), parameter :: least_push = 1.0e-13_wp  !! Of an entry; less would be lost in rounding.
   real(wp), parameter :: nudge = 0.1_wp           !! Of an entry: off a singular guess, yet still the user's scale.
   real(wp), parameter :: stretching = 10          !! Of a free horizon, whose guess may be off by an order.
   !> A scattered start moves the choices by up to this share of their sizes, and its ends past their limits by up to
   !> this share of the way, since a limit that is barely met is often a corner.
   real(wp), parameter :: scattering = 0.5_wp, overshoot = 0.3_wp
   real(wp), parameter :: as_good_as_infinite = 1.0e15_wp  !! Such a bound stands for none, and tells no size.

   type, public :: guess_t
      real(wp), allocatable :: table(:, :)    !! (n, intervals + 1) w at each grid point.
      real(wp), allocatable :: sizes(:)       !! (n) Where known, else zero.
      real(wp), allocatable :: earlier(:, :)  !! A packed iterate, or no columns.
      logical :: has_states = .false., stiff = .false.
      integer :: shift = 0
      logical, allocatable :: course(:)       !! (n_ode) The states whose course the user has guessed, if any.
   contains
      procedure :: move
   end type guess_t

   type, public :: start_t
      integer :: source = 0
      real(wp), allocatable :: table(:, :)  !! None if the source has nothing of its own to offer.
      logical, allocatable :: guided(:)     !! The states that follow the table. The others are simulated.
   end type start_t
contains
   !> Add a change to the table, and its interpolation to the states of the earlier iterate.
   pure subroutine move(self, change, n_ode)
      class(guess_t), intent(inout) :: self
      real(wp), intent(in) :: change(:, :)
      integer, intent(in) :: n_ode
      integer :: k, left

      self%table = self%table + change
      do k = 1, size(self%earlier, 2)
         left = nint(self%earlier(1, k))
         associate (fraction => self%earlier(2, k), states => self%earlier(4:3 + n_ode, k))
            states = states + (1 - fraction)*change(:n_ode, left) + fraction*change(:n_ode, left + 1)
         end associate
      end do
   end subroutine move

   type(start_t) function make_start(program, guess, source) result(start)
      type(transcription_t), intent(inout) :: program
      type(guess_t), intent(in) :: guess
      integer, intent(in) :: source
      real(wp) :: table(program%n, size(guess%table, 2))
      logical, dimension(program%steps%shape%n_ode) :: guided, moved, none
      logical :: is_new

      table = guess%table
      none = .false.
      guided = source /= from_simulation
      is_new = .true.
      if (source > from_simulation) table(:size(none), :) = spread(table(:size(none), 1), 2, size(table, 2))
      select case (source)
      case (from_earlier_solve)
         is_new = size(guess%earlier, 2) > 0
      case (from_given_states)
         is_new = guess%has_states
      case (from_course)
         is_new = allocated(guess%course)
         if (is_new) guided = guess%course
      case (from_straight_lines)
         call draw_lines(program, none, table, moved)
         is_new = any(moved)
      case (from_longer_horizon, from_shorter_horizon)
         call stretch_horizon(program, merge(stretching, 1/stretching, source == from_longer_horizon), table, is_new)
         call move_guess(program, spread(nudge, 1, program%n), table)
         call draw_lines(program, none, table, moved)
      case (from_moved_guess)
         call move_guess(program, spread(nudge, 1, program%n), table)
      case (from_other_magnitudes)
         guided = .false.
      case (from_anywhere:)
         call scatter(program, guess, source - from_anywhere, table, guided)
      case default
      end select
      if (is_new) start = start_t(source, table, guided)
   end function make_start

   !> Other choices, another horizon, and states that make a detour.
   subroutine scatter(program, guess, count, table, guided)
      type(transcription_t), intent(inout) :: program
      type(guess_t), intent(in) :: guess
      integer, intent(in) :: count
      real(wp), intent(inout) :: table(:, :)
      logical, intent(inout) :: guided(:)
      real(wp) :: draws(program%n)
      logical :: kept(size(guided)), moved(size(guided)), stretched
      integer :: i

      ! Multiples of irrational numbers fill a cube evenly, and are the same in every run.
      draws = [(2*modulo((count + 1)*sqrt(real(i**2 + 1, wp)) + i*sqrt(2.0_wp), 1.0_wp) - 1, i=1, program%n)]
      call move_guess(program, scattering*draws, table)
      call stretch_horizon(program, sqrt(stretching)**draws(max(program%length_entry, 1)), table, stretched)
      kept = .false.
      if (allocated(guess%course)) kept = guess%course .and. modulo(count, 2) == 0
      where (spread(kept, 2, size(table, 2))) table(:size(kept), :) = guess%table(:size(kept), :)
      call draw_lines(program, kept, table, moved, overshoot*abs(draws(:size(kept))))
      call bow(merge(draws(:size(kept)), 0.0_wp, moved), table)
      guided = kept .or. moved
   end subroutine scatter

   pure subroutine stretch_horizon(program, factor, table, stretched)
      type(transcription_t), intent(in) :: program
      real(wp), intent(in) :: factor
      real(wp), intent(inout) :: table(:, :)
      logical, intent(out) :: stretched
      real(wp) :: lengths(size(table, 2) - 1)

      stretched = .false.
      if (program%length_entry == 0) return
      associate (i => program%length_entry, last => size(lengths))
         lengths = min(max(factor*table(i, :last), program%lower(i, :last)), program%upper(i, :last))
         if (i <= program%n_lasting) lengths = lengths(1)
         stretched = any(lengths /= table(i, :last))
         table(i, :) = [lengths, lengths(last)]
      end associate
   end subroutine stretch_horizon

   !> Move the free entries but the horizon by shares of their sizes, off a guess that is singular or has no effect.
   pure subroutine move_guess(program, shares, table)
      type(transcription_t), intent(in) :: program
      real(wp), intent(in) :: shares(:)
      real(wp), intent(inout) :: table(:, :)
      real(wp) :: sizes(program%n)
      integer :: interval, i
      logical :: moved

      sizes = max(maxval(abs(table), 2), bound_sizes(program))
      where (sizes == 0) sizes = 1
      do interval = 1, size(program%lower, 2)
         do i = merge(1, program%n_lasting + 1, interval == 1), program%n
            if (program%lower(i, interval) == program%upper(i, interval) .or. i == program%length_entry) cycle
            associate (value => table(i, interval))
               value = value + shares(i)*merge(sizes(i), value, value == 0)
            end associate
         end do
      end do
      call push_inside(program, cold_push*sizes, table, moved)
   end subroutine move_guess

   pure function bound_sizes(program) result(sizes)
      type(transcription_t), intent(in) :: program
      real(wp) :: sizes(program%n), limits(2)
      integer :: i

      do i = 1, program%n
         limits = merge(abs([program%lower(i, 1), program%upper(i, 1)]), 0.0_wp, &
                        program%lower(i, 1) < program%upper(i, 1))
         sizes(i) = maxval(merge(limits, 0.0_wp, limits < as_good_as_infinite))
      end do
   end function bound_sizes

   !> Keep every free entry of the table its margin, or a share of its range, from its bounds.
   pure subroutine push_inside(program, margins, table, moved)
      type(transcription_t), intent(in) :: program
      real(wp), intent(in) :: margins(:)
      real(wp), intent(inout) :: table(:, :)
      logical, intent(out) :: moved
      real(wp) :: margin, inside
      integer :: interval, i

      moved = .false.
      do interval = 1, size(program%lower, 2)
         do i = merge(1, program%n_lasting + 1, interval == 1), program%n
            associate (lower => program%lower(i, interval), upper => program%upper(i, interval))
               if (lower == upper) cycle
               margin = min(max(margins(i), least_push*abs(table(i, interval))), cold_push*(upper - lower))
               inside = min(max(table(i, interval), lower + margin), upper - margin)
            end associate
            moved = moved .or. inside /= table(i, interval)
            table(i, interval) = inside
            if (i > program%n_states .and. i <= program%n_lasting) table(i, :) = inside
         end do
      end do
   end subroutine push_inside
end module dynowrap_shooting_starts
