!> The sizes against which the interior point method measures everything, so that units do not matter.
!>
!> Newton's step needs none, so the unknowns are never rescaled: the sizes follow the iterates and act as weights.
module dynowrap_scales
   use dynowrap_kinds, only: wp
   use dynowrap_staged_program, only: point_t, staged_program_t
   implicit none (type, external)
   private

   real(wp), parameter :: tolerated_drift = 5
   !> A state this small beside what drives it may be rounding noise.
   real(wp), parameter :: noise_share = 1.0e-6_wp
   !> A chosen entry keeps this share of its first size, so that its gradient still counts when it nears zero.
   real(wp), parameter :: lasting_share = 1.0e-2_wp
   !> A state counts as no larger than so many times the range that it covers, so an offset does not hide its changes.
   real(wp), parameter :: ranges_in_a_size = 30
   !> Nor does a constraint count as larger than so many times the terms that meet at its node.
   real(wp), parameter :: terms_in_a_size = 100
   real(wp), parameter :: rounding_share = 1.0e-13_wp
   !> The slope of a root at zero lies above this, and says nothing about sizes.
   real(wp), parameter :: singular_slope = 1.0e40_wp

   type, public :: scales_t
      real(wp), allocatable :: w(:), rows(:), first_w(:)
      real(wp) :: cost = 1, first_cost = 1
      logical :: costless = .true.  !! The cost has had no slope or curvature so far.
      real(wp), allocatable, private :: floor(:), seen(:)
      real(wp), private :: seen_cost = 0
      logical, private :: holds_once = .false.  !! The first point is too faint to be followed.
      real(wp), private :: finest_share = 1  !! Of a state's magnitude, below which rounding would defeat the tolerance.
   contains
      procedure :: infer, follow
   end type scales_t
contains
   !> Sizes at the first point. Unless it is near a solution, its derivatives have zero multipliers.
   subroutine infer(self, program, point, given, ranges, tolerance, near_solution)
      class(scales_t), intent(out) :: self
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: given(:)   !! Sizes that are known, and zeros.
      real(wp), intent(in) :: ranges(:)  !! The size of each entry's bounds, or zero.
      real(wp), intent(in) :: tolerance
      logical, intent(in) :: near_solution
      real(wp) :: own(program%n), coupling(program%n, program%n_states), gradient, curvature

      self%finest_share = min(1.0_wp, rounding_share/min(tolerance, 1.0e-8_wp))
      own = merge(given, magnitudes(self, program, point), given > 0)
      coupling = couplings(program)
      self%seen = own
      call raise_faint(program, point, coupling, own)
      self%holds_once = any(own /= self%seen)
      self%w = own
      call complete(program, point, coupling, ranges, self%w)
      if (any(own == 0 .and. ranges > 0)) then
         ! Bounds tell the size best, unless they are so wide as to stand for none.
         self%w = merge(min(ranges, 1.0e3_wp*self%w), own, own == 0 .and. ranges > 0)
         call complete(program, point, coupling, ranges, self%w)
      end if
      self%first_w = self%w
      self%floor = merge(given, lasting_share*max(self%w, ranges), given > 0)
      self%floor(:program%n_states) = noise_share*matmul(self%w, coupling)
      allocate (self%rows(program%n_rows), source=1.0_wp)
      self%rows = row_sizes(program, point, self%w, self%rows)
      call cost_sizes(program, self%w, gradient, curvature, self%costless)
      self%cost = gradient + curvature
      if (near_solution .and. gradient > 0) self%cost = gradient + min(curvature, gradient)
      if (.not. self%cost > 0) self%cost = abs(point%cost)
      if (.not. self%cost > 0) self%cost = 1
      self%first_cost = self%cost
   end subroutine infer

   !> Adopt the sizes at `point` if any has drifted far.
   subroutine follow(self, program, point, changed)
      class(scales_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      logical, intent(out) :: changed
      real(wp) :: own(program%n), w(program%n), rows(program%n_rows), cost, curvature

      changed = .false.
      if (self%holds_once) then
         self%holds_once = .false.
         return
      end if
      ! An inferred size may be far too large, and would then loosen every test. So it yields to what is seen.
      own = magnitudes(self, program, point)
      self%seen = max(self%seen, own)
      w = merge(max(own, min(self%floor, self%seen)), 0.0_wp, own > 0)
      w(:program%n_states) = merge(max(own(:program%n_states), self%floor(:program%n_states)), 0.0_wp, &
                                   own(:program%n_states) > 0)
      rows = row_sizes(program, point, w, self%rows)
      call cost_sizes(program, w, cost, curvature, self%costless)
      self%seen_cost = max(self%seen_cost, cost)
      ! The gradient alone vanishes at a minimum of zero.
      if (cost > 0) cost = max(cost, 1.0e-4_wp*min(max(self%first_cost, self%seen_cost), curvature), &
                               1.0e-14_wp*self%seen_cost)
      if (cost == 0) cost = self%cost
      changed = any(w > 0 .and. drifted(w, self%w)) .or. any(drifted(rows, self%rows)) .or. &
                drifted(cost, self%cost)
      if (.not. changed) return
      self%floor(:program%n_states) = noise_share*matmul(w, couplings(program))
      where (w > 0) self%w = w
      self%w(:program%n_states) = max(self%w(:program%n_states), self%floor(:program%n_states))
      self%rows = rows
      self%cost = cost
   end subroutine follow

   elemental logical function drifted(new, old)
      real(wp), intent(in) :: new, old

      drifted = new > tolerated_drift*old .or. old > tolerated_drift*new
   end function drifted

   elemental real(wp) function regular(slope)
      real(wp), intent(in) :: slope

      regular = merge(abs(slope), 0.0_wp, abs(slope) < singular_slope)
   end function regular

   pure function magnitudes(self, program, point)
      type(scales_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp), dimension(program%n) :: magnitudes, low, high
      integer :: k, i

      do i = 1, program%n
         low(i) = point%w(i, 1)
         high(i) = low(i)
         do k = 2, program%nodes
            low(i) = min(low(i), point%w(i, k))
            high(i) = max(high(i), point%w(i, k))
         end do
         magnitudes(i) = max(high(i), -low(i))
         if (i > program%n_states .or. high(i) - low(i) <= 1.0e3_wp*rounding_share*magnitudes(i)) cycle
         magnitudes(i) = min(magnitudes(i), max(ranges_in_a_size*(high(i) - low(i)), self%finest_share*magnitudes(i)))
      end do
   end function magnitudes

   !> How far a unit of each entry moves each other state over the horizon.
   pure function couplings(program) result(coupling)
      class(staged_program_t), intent(in) :: program
      real(wp) :: coupling(program%n, program%n_states)
      integer :: k

      coupling = 0
      do k = 1, program%nodes - 1
         coupling = coupling + regular(program%derivatives(:program%n, :program%n_states, k))
      end do
      do k = 1, program%n_states
         coupling(k, k) = 0
      end do
   end function couplings

   pure function row_sizes(program, point, w, otherwise) result(sizes)
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: w(:), otherwise(:)
      real(wp) :: sizes(program%n_rows), total, limit, terms
      integer :: c, i

      sizes = 0
      associate (constraints => program%constraints)
         do c = 1, constraints%n
            total = 0
            terms = 0
            limit = point%g(c)
            do i = constraints%first(c), constraints%first(c + 1) - 1
               associate (slope => constraints%slopes(i), column => constraints%columns(i), k => constraints%node(c))
                  total = total + regular(slope)*w(column)
                  if (c <= constraints%n_bounds) cycle
                  limit = limit - slope*point%w(column, k)
                  terms = terms + regular(slope)*max(abs(point%w(column, k)), abs(point%w(column, max(k - 1, 1))))
               end associate
            end do
            ! A small limit on a state that decays by many orders is meant as it stands. Zero tells no size.
            if (c > constraints%n_bounds .and. abs(limit) > rounding_share*max(total, terms)) then
               total = min(total, terms_in_a_size*max(abs(limit), terms))
            end if
            sizes(constraints%row(c)) = max(sizes(constraints%row(c)), total, shortfall(program, point, c))
         end do
      end associate
      where (.not. sizes > 0) sizes = otherwise
   end function row_sizes

   pure real(wp) function shortfall(program, point, c)
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      integer, intent(in) :: c

      shortfall = merge(abs(point%g(c)), max(-point%g(c), 0.0_wp), c > program%constraints%n_inequalities)
   end function shortfall

   !> How much the cost changes, to first and to second order, when every entry moves by its size.
   pure subroutine cost_sizes(program, w, gradient, curvature, costless)
      class(staged_program_t), intent(in) :: program
      real(wp), intent(in) :: w(:)
      real(wp), intent(out) :: gradient, curvature
      logical, intent(inout) :: costless
      real(wp) :: first(program%n), second(program%n)

      call cost_slopes(program, first, second)
      costless = costless .and. all(first == 0) .and. all(second == 0)
      gradient = sum(first*w)
      curvature = sum(second*w**2)/2
   end subroutine cost_sizes

   pure subroutine cost_slopes(program, first, second)
      class(staged_program_t), intent(in) :: program
      real(wp), intent(out) :: first(program%n), second(program%n)
      integer :: k, i

      first = 0
      second = 0
      do k = 1, program%nodes
         do i = 1, program%n
            first(i) = first(i) + regular(program%derivatives(i, program%n_states + 1, k))
            second(i) = second(i) + regular(program%derivatives(i, program%n_states + 1 + i, k))
         end do
      end do
   end subroutine cost_slopes

   !> A guess that has settled to rounding noise says as little as zeros do. Where nothing that acts on a state, a
   !> violated constraint or the cost can move it, give those entries the sizes that would.
   pure subroutine raise_faint(program, point, coupling, w)
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: coupling(:, :)
      real(wp), intent(inout) :: w(:)
      real(wp), dimension(size(w)) :: found, first, second
      logical :: faint(size(w))
      integer :: round

      call cost_slopes(program, first, second)
      found = sizes_from_constraints(program, point, w, noise_share)
      if (sum(first*w) < noise_share*abs(point%cost)) then
         where (first > noise_share*sqrt(abs(point%cost)*second)) found = max(found, abs(point%cost)/first)
      end if
      do round = 1, size(w)
         associate (states => w(:program%n_states))
            found = max(found, sizes_from_effects(coupling, merge(states, 0.0_wp, &
                                                                  matmul(w, coupling) < noise_share*states)))
         end associate
         faint = w > 0 .and. w < noise_share*found .and. found <= huge(found)
         if (.not. any(faint)) exit
         where (faint) w = found
      end do
   end subroutine raise_faint

   !> Size the entries that are zero throughout by their ties to the others, the most telling ties first.
   pure subroutine complete(program, point, coupling, ranges, w)
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: coupling(:, :), ranges(:)
      real(wp), intent(inout) :: w(:)
      real(wp) :: found(size(w)), second(size(w))
      integer :: source, i

      source = 1
      do while (any(w == 0))
         found = 0
         select case (source)
         case (1)
            found(:program%n_states) = matmul(w, coupling)
         case (2)
            found = sizes_from_constraints(program, point, w, 1.0_wp)
         case (3)
            found = sizes_from_effects(coupling, w(:program%n_states))
         case (4)
            call cost_slopes(program, found, second)
            where (found > 0 .and. second > 0)
               found = found/second
            else where (second > 0)
               found = sqrt(abs(point%cost)/second)
            else where (found > 0)
               found = abs(point%cost)/found
            end where
         case (5)
            found = ranges
         case default
            i = findloc(w, 0.0_wp, 1, back=.true.)
            found(i) = 1
         end select
         where (.not. found <= huge(found)) found = 0
         source = merge(1, source + 1, any(w == 0 .and. found > 0))
         where (w == 0) w = found
      end do
   end subroutine complete

   !> The size at which an entry would balance the rest of a constraint, if its terms are at most this share of it.
   pure function sizes_from_constraints(program, point, w, share) result(found)
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: w(:), share
      real(wp) :: found(size(w)), rest
      integer :: c, i

      found = 0
      associate (constraints => program%constraints)
         do c = constraints%n_bounds + 1, constraints%n
            rest = shortfall(program, point, c)
            do i = constraints%first(c), constraints%first(c + 1) - 1
               rest = rest + regular(constraints%slopes(i))*w(constraints%columns(i))
            end do
            if (rest - shortfall(program, point, c) > share*rest) cycle
            do i = constraints%first(c), constraints%first(c + 1) - 1
               if (regular(constraints%slopes(i)) == 0) cycle
               found(constraints%columns(i)) = max(found(constraints%columns(i)), rest/abs(constraints%slopes(i)))
            end do
         end do
      end associate
   end function sizes_from_constraints

   !> The least size at which an entry would move some state by that state's size.
   pure function sizes_from_effects(coupling, states) result(found)
      real(wp), intent(in) :: coupling(:, :), states(:)
      real(wp) :: found(size(coupling, 1))
      integer :: i

      found = 0
      do i = 1, size(states)
         if (states(i) > 0) found = max(found, coupling(:, i)/states(i))
      end do
      where (found > 0) found = 1/found
   end function sizes_from_effects
end module dynowrap_scales
